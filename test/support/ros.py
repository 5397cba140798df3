"""Real nodes as processes, and a node in the test's own process to watch and prod them."""

import json
import re
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from itertools import count
from pathlib import Path

from ddmpc_link.process import end_with_parent

HERE = Path(__file__).parent
NODE = (sys.executable, "-m", "ddmpc_bench.ros.nodes")
DDMPC = (sys.executable, "-m", "ddmpc_bench")


def until(condition, patience=60):
    """Return the condition's first true value. The patience only ends a test that has failed."""
    give_up = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < give_up, "what the test waits for did not happen"
        time.sleep(0.02)
    return value


def without_progress(text):
    """Drop the lines that a command prints only if the host is slow."""
    return re.sub(r"^[a-z][^:\n]* \(\d+ s\)\n", "", text, flags=re.MULTILINE)


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


class Child(subprocess.Popen):
    """A process whose output is kept in a file."""

    numbers = count()

    def __init__(self, command):
        self.path = Path(f"process_{next(self.numbers)}.log").absolute()
        with self.path.open("w") as log:
            options = {"start_new_session": True, "preexec_fn": end_with_parent}
            super().__init__(list(map(str, command)), stdout=log, stderr=log, **options)

    @property
    def log(self):
        return without_progress(self.path.read_text())

    def end(self):
        self.terminate()
        self.send_signal(signal.SIGCONT)
        try:
            return self.wait(20)
        finally:
            self.kill()


class Probe:
    """Keeps every message of the topics it watches, decoded by rclpy itself."""

    def __init__(self):
        import rclpy
        from rclpy.executors import SingleThreadedExecutor

        self._context = rclpy.Context()
        self._context.init(args=[], initialize_logging=False)
        self.node = rclpy.create_node("_probe", context=self._context, enable_rosout=False)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._closing = False
        self._thread = threading.Thread(target=self._spin)
        self._thread.start()

    def _spin(self):
        while not self._closing:
            self._executor.spin_once(0.05)

    def close(self):
        self._closing = True
        self._thread.join()
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.shutdown()

    def watch(self, topic, kind, convert=lambda message: message, qos=1000):
        """Return a list that fills with the topic's messages."""
        seen = []
        self.node.create_subscription(kind, topic, lambda m: seen.append(convert(m)), qos)
        return seen

    def rows(self, topic, period=0.1):
        """Watch a topic of packets, keeping each one's run, step and first row by name."""
        from trajectory_msgs.msg import JointTrajectory

        def row(message):
            point, stamp = message.points[0], message.header.stamp
            step = round((point.time_from_start.sec + point.time_from_start.nanosec / 1e9) / period)
            values = dict(zip(message.joint_names, point.positions, strict=False))
            return values | {
                "step": step,
                "run": (stamp.sec, stamp.nanosec),
                "at": time.monotonic(),
            }

        return self.watch(topic, JointTrajectory, row)

    def diagnostics(self):
        """Return a dictionary that holds each node's latest level, message, stamp and values."""
        from diagnostic_msgs.msg import DiagnosticArray

        latest = defaultdict(lambda: defaultdict(str))

        def note(message):
            for status in message.status:
                values = {entry.key: entry.value for entry in status.values}
                values |= {"level": status.level, "message": status.message}
                latest[status.name[1:]].update(values, stamp=message.header.stamp.sec)

        self.node.create_subscription(DiagnosticArray, "/diagnostics", note, 50)
        return latest

    def publisher(self, topic, kind, qos=10):
        publisher = self.node.create_publisher(kind, topic, qos)
        until(publisher.get_subscription_count)
        return publisher

    def call(self, service, kind, **request):
        client = self.node.create_client(kind, service)
        assert client.wait_for_service(60)
        for _ in range(10):  # DDS may drop a reply to a client that it has only just discovered
            future, again = client.call_async(kind.Request(**request)), time.monotonic() + 3
            until(lambda future=future, again=again: future.done() or time.monotonic() > again)
            if future.done():
                return future.result()
        raise AssertionError(f"{service} does not answer")


class Graph:
    """Starts processes, and ends those that are left."""

    def __init__(self):
        self.children = []

    def start(self, *command):
        self.children.append(Child(command))
        return self.children[-1]

    def node(self, name, *overrides, prefix=(), remap=None, **parameters):
        if overrides:
            parameters["overrides"] = "; ".join(overrides)
        pairs = [("-p", f"{key}:={json.dumps(value)}") for key, value in parameters.items()]
        pairs += [("-r", remap)] if remap else []
        return self.start(*prefix, *NODE, name, "--ros-args", *(x for pair in pairs for x in pair))

    def loop(self, *overrides, plant="plant_sim", **parameters):
        """Start the three nodes, and return them with a function that starts one again."""
        names = (plant, "dos_channel", "ddmpc_controller")

        def start(name):
            return self.node(name, *overrides, peers=" ".join(names), **parameters)

        return {name: start(name) for name in names}, start

    def script(self, name, *arguments):
        return self.start(sys.executable, HERE / name, *arguments)

    def close(self):
        for child in self.children:
            child.end()
            print(f"--- {' '.join(child.args)}\n{child.log}")
        assert not any("Traceback" in child.log for child in self.children)
