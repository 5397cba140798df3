"""The latency that `ddmpc jam` adds, beside a bare rclpy relay's. As a script, it is that relay."""

import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import rclpy
from rclpy.executors import ExternalShutdownException
from sensor_msgs.msg import Image, Imu

from tables import table

_MESSAGES = {"Imu": Imu, "Image": Image}
_SIZES = {
    "an IMU's reading": 0,
    "an image of 640 x 480": 640 * 480 * 3,
    "an image of 1920 x 1080": 1920 * 1080 * 3,
}
_COUNT, _PAUSE = 300, 0.01


def _latencies(size: int) -> dict[str, np.ndarray]:
    """Return each relay's seconds from publishing to receiving. They take turns."""
    from rclpy.serialization import serialize_message

    kind = Image if size else Imu
    data = serialize_message(Image(data=bytes(size)) if size else Imu())
    commands = {
        "bare": [sys.executable, __file__, kind.__name__],
        "ours": [sys.executable, "-m", "ddmpc_bench", "jam", "/ours", "--set", "period=0.1"],
    }
    node, came, found = rclpy.create_node("timer"), [], {name: [] for name in commands}
    publishers = {name: node.create_publisher(kind, name, 10) for name in commands}
    for name in commands:
        node.create_subscription(
            kind, f"{name}_jammed", lambda _: came.append(time.perf_counter()), 10, raw=True
        )
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    relays = [subprocess.Popen(command, **quiet) for command in commands.values()]
    try:
        while min(map(len, found.values())) < _COUNT + 20:
            for name, publisher in publishers.items():
                time.sleep(_PAUSE)
                came.clear()
                sent = time.perf_counter()
                publisher.publish(data)
                while not came and time.perf_counter() < sent + 1:
                    rclpy.spin_once(node, timeout_sec=0.1)
                found[name] += [time - sent for time in came[:1]]
    finally:
        for relay in relays:
            relay.terminate()
            relay.wait()
        node.destroy_node()
    return {name: np.array(times[-_COUNT:]) for name, times in found.items()}


def jam() -> None:
    """Print the time through the jammer over that through the bare relay."""
    rclpy.init(args=[])
    rows = []
    for label, size in _SIZES.items():
        bare, ours = (np.quantile(times, [0.5, 0.95]) for times in _latencies(size).values())
        rows.append([label, f"{bare[0] * 1e3:.2f} ms", *(f"{ratio:.2f}" for ratio in ours / bare)])
    rclpy.shutdown()
    table("Jammer", ["message", "bare relay", "ours over that, median", "at p95"], rows)


if __name__ == "__main__":
    rclpy.init(args=[])
    relay = rclpy.create_node("bare", start_parameter_services=False, enable_rosout=False)
    out = relay.create_publisher(_MESSAGES[sys.argv[1]], "bare_jammed", 10)
    relay.create_subscription(_MESSAGES[sys.argv[1]], "bare", out.publish, 10, raw=True)
    with suppress(ExternalShutdownException):
        rclpy.spin(relay)
