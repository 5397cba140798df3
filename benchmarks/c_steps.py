"""A whole step of the exported controller beside TinyMPC and DAQP, all in C and in one program."""

import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ddmpc_bench import load_scenario
from ddmpc_bench.export.sources import Options, sources, write
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.packet import Packet
from ddmpc_ros import ResilientController
from dos_channel.channel import Channel
from plant_sim.dynamics import LinearDynamics
from plant_sim.simulator import Simulator
from tables import duration, judged, table

_PEERS = {"tinympc": "0.0.8", "daqp": "0.12.1"}
_BUILT = Path(sys.prefix, "peer_sources")
_TINY, _DAQP = (_BUILT / f"{name}-{version}" for name, version in _PEERS.items())
_HEADERS = _TINY / "tinympc/TinyMPC/src", _TINY / "tinympc/TinyMPC/include/Eigen"
_FLAGS = ["-O3", "-DNDEBUG", *(f"-I{path}" for path in (*_HEADERS, _DAQP / "csrc/include"))]

_STEPS, _SEEDS, _REPEATS = 10_000, range(9500, 9503), 3
_HALF_LOST = "attack={kind: bernoulli, probability: 0.5, network_noise: 1e-3}"
_CHOSEN = ("choose=true", "controller={}")


def _box(size: float) -> tuple[str, str]:
    return f"controller.u_min=[-1, {-size}]", f"controller.u_max=[1, {size}]"


def _peers() -> list[Path]:
    """Fetch both peers' sources from PyPI, and compile them once."""
    if not (done := _BUILT / "done").exists():
        for name, version in _PEERS.items():
            fetch = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "-d", _BUILT]
            subprocess.run([*fetch, "--no-binary", name, f"{name}=={version}"], check=True)
            with tarfile.open(_BUILT / f"{name}-{version}.tar.gz") as archive:
                archive.extractall(_BUILT, filter="data")
        tiny = [_HEADERS[0] / f"tinympc/{n}.cpp" for n in ("admm", "tiny_api", "rho_benchmark")]
        subprocess.run(["g++", "-w", *_FLAGS, "-c", *tiny], cwd=_BUILT, check=True)
        subprocess.run(["gcc", *_FLAGS, "-c", *_DAQP.glob("csrc/src/*.c")], cwd=_BUILT, check=True)
        done.touch()
    return [*_BUILT.glob("*.o")]


def _record(scenario: Scenario) -> tuple[bytes, np.ndarray, np.ndarray]:
    """Return what race.cpp reads, and for each step whether a window came and a limit was met."""
    mpc, plant = scenario.mpc, Simulator(scenario.plant_setup(), 1)
    controller, limited = ResilientController(mpc), mpc._limited
    channel = Channel(scenario.channel_setup(), lockstep=False)
    steps, came, active = [], [], []
    while not plant.finished:
        if sent := plant.advance():
            window = next((packet.values for _, packet in channel.carry_window(sent)), None)
            inputs, bounds = controller.step(sent.end, window)[1], np.empty((2, 0))
            if limited:  # those of the least-distance problem
                free = mpc.gain @ controller.estimator.window if controller.policy.plan else 0
                offset = controller.target.offset
                bounds = (limited._bounds - free - (0 if offset is None else offset))[
                    :, limited._used
                ]
            came.append(window is not None)
            active.append((bounds * [[1], [-1]] > 0).any())
            given = 0 * sent.values if window is None else window
            steps += [came[-1], given, plant._model._x, bounds, inputs[0]]
            plant.actuator.offer(Packet(1, sent.end, scenario.channels.inputs, inputs))
    true, shape = LinearDynamics(scenario.plant, scenario.general.period), mpc.objective
    weight = np.diag(np.diag(true.c.T @ shape.output_weight @ true.c))  # it takes only a diagonal
    rows = np.empty((0, 0))
    if limited:
        rows = np.hstack([limited.rows, np.diag(limited.softness)[:, limited.softness > 0]])
    box = np.clip([mpc.limits.u_min, mpc.limits.u_max], -1e17, 1e17)
    head = [len(came), len(true.a), *rows.shape], true.a.T, true.b.T, weight, shape.input_weight
    numbers = np.concatenate([*head, box, rows, *steps], axis=None, dtype=float)
    return numbers.tobytes(), np.array(came), np.array(active)


def _race(changes: tuple[str, ...], seed: int) -> np.ndarray:
    """Return the three times, and whether a limit was met, for each step with a window."""
    given = [_HALF_LOST, f"steps={_STEPS}", "plant.x0=0", *changes, f"seed={seed}"]
    scenario = load_scenario("batch_reactor", given)
    data, came, active = _record(scenario)
    with TemporaryDirectory() as folder:
        write(Path(folder), sources(scenario.mpc, scenario.link, Options(reference_steps=1024)))
        race = Path(__file__).with_name("c") / "race.cpp"
        subprocess.run(["gcc", "-std=c99", "-O3", "-c", "ddmpc.c"], cwd=folder, check=True)
        build = ["g++", "-w", *_FLAGS, "-I.", race, "ddmpc.o", *_peers(), "-o", "race"]
        subprocess.run(build, cwd=folder, check=True)
        runs = [subprocess.check_output(Path(folder, "race"), input=data) for _ in range(_REPEATS)]
    # Each step counts with its quickest, which leaves out what the operating system took.
    times = np.min([np.frombuffer(run).reshape(-1, 3) for run in runs], axis=0)
    return np.column_stack([times, active])[came]


def c_steps() -> None:
    """Print the median and the 99th percentile of each."""

    def row(name: str, *changes: str) -> list[object]:
        ours, tiny, daqp, active = np.vstack([_race(changes, seed) for seed in _SEEDS]).T
        cells = [name + f", active in {active.mean():.0%} of plans" * bool(active.any())]
        for share, target in ((0.5, 0.5), (0.99, 1)):
            mine, theirs = np.quantile(ours, share), np.quantile(tiny, share)
            cells += [duration(mine), duration(theirs), judged(mine / theirs, at_most=target)]
        if not (met := active > 0).any():
            return [*cells, duration(ours.max()), ""]
        ratios = (np.quantile(ours[met], s) / np.quantile(daqp[met], s) for s in (0.5, 0.99))
        return [*cells, duration(ours.max()), ", ".join(map(judged, ratios))]

    def rows() -> Iterator[list[object]]:
        yield row("the paper's settings")
        yield row("the same with a box", *_box(0.0048))
        yield row("the settings that the product chooses", *_CHOSEN)
        yield row("the same with a box", *_CHOSEN, *_box(0.0063))

    head = ["steps with a window", "median", "TinyMPC", "ratio", "p99", "TinyMPC", "ratio"]
    head += ["slowest", "over DAQP's solve: median, p99"]
    table("A whole step in C, half the packets lost", head, rows())
