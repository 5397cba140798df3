"""The controller's part of a scenario, and how it travels in a bag."""

import base64
import platform
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ddmpc_link.checks import Numbers
from ddmpc_link.errors import InputError
from ddmpc_link.link import Link
from ddmpc_link.schema import plain
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.settings import MPCSettings
from ddmpc_ros.runtime.changes import Change
from ddmpc_ros.runtime.learned import pack_learned

__all__ = ["ControllerSetup", "fingerprint", "unpack_records"]

_ARITHMETIC = 4
"""Raise this when a step's sums are taken in another order, which changes their last bits."""


@dataclass(frozen=True)
class ControllerSetup:
    """Settings and data. It holds nothing of the plant's equations or of the attack.

    The two tolerances change no command. They are published for whoever judges the recording.
    """

    settings: MPCSettings
    records: list[Record]
    link: Link
    learned: Predictor | None = None
    tolerance: Numbers | None = None
    changes: tuple[Change, ...] = ()
    peak_tolerance: Numbers | None = None

    def build(self) -> DataDrivenMPC:
        """Return the controller."""
        return DataDrivenMPC(self.records, self.settings, self.learned)

    def given(self) -> dict[str, Any]:
        """Return the part of `description` that any controller has: the settings and the data."""
        values = b"".join(np.hstack(record).astype("<f8").tobytes() for record in self.records)
        judged = {"tolerance": self.tolerance, "peak_tolerance": self.peak_tolerance}
        judged = {key: value for key, value in judged.items() if value is not None}
        return {
            "scenario": judged | {"controller": plain(self.settings)},
            "record_lengths": [len(u) for u, _ in self.records],
            "record_values": base64.b64encode(values).decode(),
        }

    def description(self, mpc: DataDrivenMPC) -> dict[str, Any]:
        """Return what the setup topic carries: all that is needed to build `mpc` again."""
        return self.given() | {
            "learned": self.learned and pack_learned(self.learned, self.link),
            "fingerprint": fingerprint(mpc),
            "affine": mpc.affine,
            "nonlinear": bool(mpc.nonlinear),
            "lambda_g": mpc.lambda_g,
            "lambda_h": mpc.lambda_h,
            "forecast": vars(mpc.forecast()),
            "versions": {
                "python": platform.python_version(),
                "numpy": np.__version__,
                "scipy": scipy.__version__,
                "solver": mpc.limits.solver,
                "machine": platform.machine(),
            },
        }


def fingerprint(mpc: DataDrivenMPC) -> int:
    """Return a number that differs if a controller's matrices differ, even by rounding."""
    plans = mpc.nonlinear.model.coefficients if mpc.nonlinear else mpc.problem.gain
    parts = [plans, mpc.predictor.coefficients, mpc.gains.first.matrix]
    means = f"{mpc.limits.solver} {_ARITHMETIC}".encode()
    return zlib.crc32(b"".join(part.tobytes() for part in parts) + means)


def unpack_records(description: dict[str, Any]) -> list[Record]:
    """Return the records in a description."""
    try:
        loads = description["scenario"].get("controller", {}).get("disturbances") or 0
        m, p = len(description["inputs"]) + loads, len(description["outputs"])
        lengths = description["record_lengths"]
        raw = base64.b64decode(description["record_values"], validate=True)
        values = np.frombuffer(raw, "<f8").reshape(sum(lengths), m + p)
        parts = np.split(values, np.cumsum(lengths)[:-1]) if lengths else []
    except (KeyError, TypeError, ValueError):
        raise InputError("the controller's recorded data is damaged. Record again.") from None
    return [Record(part[:, :m], part[:, m:]) for part in parts]
