"""The reactor's controller in single precision on a Cortex-M4, as QEMU emulates it."""

import os
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from campaign.exported import built
from ddmpc_bench import load_scenario
from ddmpc_bench.export.compiled import Compiled
from ddmpc_bench.export.sources import Options, sources, write
from ddmpc_bench.export.trial import closed_loop
from tables import table

_HERE = Path(__file__).with_name("c")
_PACKAGES = ["gcc-arm-none-eabi", "libnewlib-arm-none-eabi", "qemu-system-arm"]
_BUILD = [
    "arm-none-eabi-gcc", "-std=c99", "-O2", "-Wall", "-Wextra", "-Werror", "-mcpu=cortex-m4",
    "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-ffunction-sections", "-fdata-sections",
    "-Wl,--gc-sections", "--specs=nano.specs", "-nostartfiles", "-T", _HERE / "board.ld", "-I.",
    _HERE / "board.c", "ddmpc.c", "-lm", "-o", "board.elf",
]  # fmt: skip
# With -icount each instruction takes the same time, so SysTick counts instructions.
_EMULATE = [
    "qemu-system-arm", "-machine", "mps2-an386", "-display", "none", "-monitor", "none", "-serial",
    "none", "-nic", "none", "-semihosting", "-icount", "shift=5", "-kernel", "board.elf",
]  # fmt: skip
_TROUBLES = (
    "plant.kick=[0.3, 0, 0, 0]", "plant.kick_step=300", "plant.disturbance=0.05",
    "plant.disturbance_start=700", "attack.spikes=0.01", "attack.spike_size=0.3",
    ("attack.faults=[{outputs: [y2], reading: last, noisy: true, kind: intervals, "
    "intervals: [[1200, 1300]]}]"),
)  # fmt: skip
_CASES = {
    "`batch_reactor`": (),
    "with a box": ("plant.x0=0", "controller.u_min=[-1, -0.008]", "controller.u_max=[1, 0.008]"),
    "with spikes, a knock, a load and a stuck sensor": _TROUBLES,
}


class _Board:
    """The emulator as a controller, behind two named pipes.

    Attributes:
        instructions: Those of each step so far.
    """

    def __init__(self, folder: Path, window: int, inputs: int) -> None:
        for name in ("windows", "commands"):
            os.mkfifo(folder / name)
        self._emulator = subprocess.Popen(_EMULATE, cwd=folder, stderr=subprocess.DEVNULL)
        self._to, self._from = (folder / "windows").open("wb", 0), (folder / "commands").open("rb")
        self._lost, self._inputs, self._thousand = np.zeros(1 + window), inputs, self._read(1)[0]
        self.instructions: list[float] = []

    def _read(self, count: int) -> np.ndarray:
        return np.frombuffer(self._from.read(4 * count), np.float32).astype(float)

    def step(self, _step: int, window: np.ndarray | None) -> tuple[int, np.ndarray]:
        self._to.write(np.float32(self._lost if window is None else np.append(1, window)).tobytes())
        reply = self._read(self._inputs + 1)
        self.instructions.append(1000 * reply[-1] / self._thousand)
        return 0, reply[None, :-1]

    def end(self) -> float:
        """Return the bytes of stack that it has used."""
        self._to.close()
        with self._from, self._emulator:
            return self._read(1)[0]


def _row(name: str, changes: tuple[str, ...]) -> list[object]:
    scenario = load_scenario("batch_reactor", ["steps=2000", "seed=9510", *changes])
    shape, options = scenario.mpc.objective, Options(single=True, small=True)
    host = closed_loop(scenario, Compiled(built(scenario, options, ())))
    with TemporaryDirectory() as place:
        write(folder := Path(place), sources(scenario.mpc, scenario.link, options))
        subprocess.run(_BUILD, cwd=folder, check=True)
        sizes = subprocess.check_output(["arm-none-eabi-size", "board.elf"], cwd=folder).split()
        board = _Board(folder, shape.lag * (shape.inputs + shape.outputs), shape.inputs)
        run, stack = closed_loop(scenario, board), board.end()
    (text, data, zeroed), counts = map(int, sizes[6:9]), np.array(board.instructions)
    apart = np.abs(run.inputs - host.inputs).max() / np.abs(host.inputs).max()
    memory = (f"{size / 1000:.1f} kB" for size in (text + data, data + zeroed + stack))
    usual, worst = np.median(counts[run.came]), counts.max()
    return [name, *memory, f"{apart:.1g}", f"{round(usual, -1):,.0f}", f"{round(worst, -2):,.0f}"]


def c_board() -> None:
    """Print its memory and its instructions. It installs Debian's compiler and emulator."""
    if not (shutil.which(_BUILD[0]) and shutil.which(_EMULATE[0])):
        subprocess.run(["apt-get", "update", "-qq"], check=True)
        subprocess.run(["apt-get", "install", "-qqy", *_PACKAGES], check=True)
    head = ["2,000 steps", "flash", "RAM, with the stack", "commands differ from the host's by"]
    head += ["instructions: median with a window", "worst step"]
    table("On an emulated Cortex-M4", head, (_row(*case) for case in _CASES.items()))
