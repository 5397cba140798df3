"""An exported controller, built with `driver.c` and run in a process of its own."""

import os
import shlex
import shutil
import subprocess
import weakref
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import ArrayLike

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.status import Mode

__all__ = ["Compiled", "Program", "compiler"]

_DRIVER = Path(__file__).with_name("driver.c")
_STEP, _SKIP, _SETPOINT, _REFERENCE, _STATE_SIZE = range(5)

_REPLACEABLE = 1000
"""As in trajectory.h: the past steps whose reference may be set."""


def compiler() -> list[str] | None:
    """Return the command that $CC names, or else the first that is installed."""
    named = shlex.split(os.environ.get("CC", ""))
    commands = [named] if named else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


class Program:
    """Builds the export in a folder, somewhere else.

    Args:
        folder, name: Where it is, and its prefix.
        shape: The horizon, the inputs and the lag.
        command: The compiler and its flags; by default `compiler()`, optimising.

    Attributes:
        object: The controller alone, compiled.
    """

    def __init__(
        self, folder: Path, name: str, shape: tuple[int, int, int], command: Sequence[str] = ()
    ) -> None:
        if not command and not compiler():
            raise InputError("no C compiler was found. Install gcc or clang, or name one in $CC.")
        command = command or [*(compiler() or ()), "-std=c99", "-O3"]
        self.shape, self._place = shape, TemporaryDirectory()
        self.object, self.path = (Path(self._place.name, file) for file in ("own.o", "driver"))
        names = f"-DCALL(x)={name}_##x", f"-DSIZE(x)={name.upper()}_##x"
        header = "-D_POSIX_C_SOURCE=199309L", "-include", folder / f"{name}.h"
        for arguments in (
            ["-c", folder / f"{name}.c", "-o", self.object],
            [*names, *header, _DRIVER, self.object, "-lm", "-o", self.path],
        ):
            done = subprocess.run(  # noqa: S603
                [*command, *map(str, arguments)], capture_output=True, text=True, check=False
            )
            if done.returncode:
                raise InputError(
                    f"{command[0]} could not build it. Name a C99 compiler for this machine in "
                    f"$CC. It said:\n{done.stderr[:2000].rstrip()}"
                )

    def step_times(self, requests: bytes) -> Array:
        """Repeat a recorded run with no pause. Return the seconds that each step takes."""
        done = subprocess.run(  # noqa: S603
            [self.path, "at once"], input=requests, stdout=subprocess.PIPE, check=True
        )
        seconds = np.frombuffer(done.stdout).reshape(-1, 3 + self.shape[0] * self.shape[1])[:, 1]
        return seconds[seconds >= 0]


def _end(process: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError):
        process.communicate()


class Compiled:
    """One run of a program, with the methods of a `ResilientController` that are exported.

    Attributes:
        requests: Those so far, if it is `recorded`.
    """

    def __init__(self, program: Program, *, recorded: bool = False) -> None:
        self._program, self._next, self._recorded = program, program.shape[2], recorded
        pipe = subprocess.PIPE
        self._process = subprocess.Popen([program.path], stdin=pipe, stdout=pipe)  # noqa: S603
        self.requests = bytearray()
        weakref.finalize(self, _end, self._process)

    def step(self, step: int, window: Array | None) -> tuple[Mode, Array]:
        """Return the mode and the inputs from `step` on. Steps must rise."""
        if step > self._next:
            self._ask(_SKIP, step - self._next)
        self._next = step + 1
        reply = self._ask(_STEP, 0, () if window is None else window)
        return Mode(int(reply[0])), reply[3:].reshape(self._program.shape[:2])[: int(reply[2])]

    def set_setpoint(self, setpoint: ArrayLike) -> None:
        """Give one value for each output. Raises InputError."""
        if self._ask(_SETPOINT, 0, setpoint)[0]:
            raise InputError("the exported controller has refused a setpoint.")

    def set_reference(self, values: Array, start: int) -> None:
        """Give a row for each step from `start` on. Raises InputError."""
        first = max(start, self._next - _REPLACEABLE)
        rows = values[min(first - start, len(values) - 1) :]
        if self._ask(_REFERENCE, first - self._next, rows)[0]:
            raise InputError(
                "the exported controller has refused a reference. Raise --reference-steps to "
                f"{first - self._next + len(rows)}, if it is lower."
            )

    @property
    def state_size(self) -> int:
        """The bytes in its state."""
        return int(self._ask(_STATE_SIZE, 0)[0])

    def _ask(self, what: int, number: int, values: ArrayLike = ()) -> Array:
        request = np.append([what, number, np.size(values)], values).astype(float).tobytes()
        (horizon, inputs, _), process, reply = self._program.shape, self._process, b""
        if self._recorded:
            self.requests += request
        with suppress(BrokenPipeError):
            if process.stdin and process.stdout:
                process.stdin.write(request)
                process.stdin.flush()
                reply = process.stdout.read(8 * (3 + horizon * inputs))
        if len(reply) < 8 * (3 + horizon * inputs):
            raise InputError(
                f"the exported controller has ended, with the code {process.wait()}. If its files "
                "were changed, export it again."
            )
        return np.frombuffer(reply).copy()
