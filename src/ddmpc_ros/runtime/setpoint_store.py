"""Keeps a live setpoint on disk, so that a controller which is restarted goes on with it."""

import json
import os
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from ddmpc_link.claim import domain_id

__all__ = ["SetpointStore"]


class SetpointStore:
    """One file under `ROS_HOME` for each domain and namespace. It serves one run of the plant.

    A file, unlike a latched topic, is there before the first window and needs no other node.
    """

    def __init__(self, namespace: str) -> None:
        home = Path(os.environ.get("ROS_HOME") or "~/.ros")
        with suppress(RuntimeError):  # a user without a home
            home = home.expanduser()
        self.path = home / "ddmpc" / f"setpoint_{domain_id()}{quote(namespace, safe='')}.json"

    def save(self, run: int, setpoint: list[float]) -> None:
        """Replace what is kept, in one piece. Raises OSError."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps({"run": run, "setpoint": setpoint}), encoding="utf-8")
        draft.replace(self.path)

    def load(self, run: int) -> list[float] | None:
        """Return the setpoint that was set during this run. A stamp of zero names no run."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            kept = json.loads(self.path.read_text(encoding="utf-8"))
            if kept["run"] == run != 0:
                return [float(value) for value in kept["setpoint"]]
        return None
