"""Where a command writes. It keeps two promises, for every command.

No file that the command reads is removed or replaced. An earlier result goes only once its
replacement is whole: until then the new one grows in a folder `unfinished-...` beside it.
"""

import glob
import re
import shutil
import sys
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import count
from pathlib import Path

from ddmpc_link.errors import InputError

__all__ = [
    "BAG",
    "LEARNED",
    "PAPER",
    "REFERENCE",
    "REPORT",
    "SCENARIO",
    "SWEEP",
    "Output",
    "make_folder",
]

_FIGURES = ("signals", "sensors", "prediction", "model", "attack", "timing", "comparison")
LEARNED = "learned.json"
REFERENCE = "data/reference.csv"
REPORT = (
    LEARNED,
    "trace.csv",
    "summary.json",
    "report.html",
    *(f"figures/{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")),
)
SCENARIO = ("scenario.yaml", "data/record_[0-9]*.csv", f"data/{LEARNED}", REFERENCE)
BAG = ("bag",)
SWEEP = ("sweep.csv", "survival.png")
PAPER = ("paper.csv", "figure_[0-9].png")
_RUN = REPORT + SCENARIO + BAG


def _new_folder(parent: Path, label: str) -> Path:
    # A result's own scenario is named for its folder, less the time that this may have been given.
    path = Path(label)
    name = path.parent.name if path.name == SCENARIO[0] and path.parent.name else path.stem
    name = re.sub(r"[^A-Za-z0-9_-]", "_", re.sub(r"-\d{8}-\d{6}(-\d+)?$", "", name))
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    for number in count(1):
        folder = parent / (stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            if not parent.is_dir():
                raise
    return folder


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink()


class Output:
    """A command's result. Making it checks the place and touches nothing.

    Args:
        out: The folder; None for a new one under `results`, whose name starts with `label`.
        writes: What the command writes there, as glob patterns.
        reads: The files and bags that the command reads.
        overwrite: Whether an earlier result may be replaced.

    Raises:
        InputError: Writing there would break a promise.
    """

    def __init__(
        self,
        out: Path | None,
        writes: Sequence[str],
        *,
        reads: Iterable[Path],
        overwrite: bool,
        label: str = "result",
    ) -> None:
        self._out, self._label = out, label
        self._folder: Path | None = None
        self._earlier: list[Path] = []
        if out is None:
            return
        if out.exists() and not out.is_dir():
            raise InputError(f"{out} is a file. Give a folder to --out.")
        read = {path.resolve() for path in reads}
        if any(out.resolve().is_relative_to(path) for path in read):
            raise InputError(f"{out} is inside the bag, which is never changed. Choose another.")
        # The files of one run belong together, so none of an earlier run stays beside the new.
        related = _RUN if {*SCENARIO} <= {*writes} and (out / SCENARIO[0]).exists() else ()
        for pattern in dict.fromkeys([*writes, *related]):
            for path in sorted(out.glob(pattern)):
                if not any(other.is_relative_to(path.resolve()) for other in read):
                    self._earlier.append(path)
                elif pattern in writes:
                    raise InputError(
                        f"this command reads {path}, so it will not replace it. "
                        "Write the result somewhere else."
                    )
        if self._earlier and not overwrite:
            raise InputError(
                f"{self._earlier[0]} exists: {out} already holds a result. Choose another place, "
                "or replace it with --overwrite."
            )

    @classmethod
    def file(cls, path: Path, *, reads: Iterable[Path], overwrite: bool) -> "Output":
        """Return the output for one file, which is to be written as `folder / path.name`."""
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        return cls(path.parent, [glob.escape(path.name)], reads=reads, overwrite=overwrite)

    @property
    def folder(self) -> Path:
        """The folder to write into. It is made when it is first asked for."""
        if self._folder is None:
            if self._out is None:
                self._folder = _new_folder(Path("results"), self._label)
            elif self._earlier:
                self._folder = _new_folder(self._out, "unfinished")
            else:
                self._out.mkdir(parents=True, exist_ok=True)
                self._folder = self._out
        return self._folder

    def finish(self, *, whole: bool = True) -> Path:
        """Put a whole result in the place of the earlier one. Returns the folder that it is in."""
        folder, out = self.folder, self._out
        if out is None or folder == out:
            return folder
        if not whole:
            print(f"note: the earlier result in {out} is kept.", file=sys.stderr)
            return folder
        for path in self._earlier:
            _remove(path)
        for path in sorted(path for path in folder.rglob("*") if path.is_file()):
            target = out / path.relative_to(folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)
        shutil.rmtree(folder)
        self._folder = out
        return out


def make_folder(
    out: Path | None, label: str, *, overwrite: bool, keep: Sequence[Path] = ()
) -> Path:
    """Return a folder with no earlier result in it, but for `keep`.

    With `overwrite` that result goes at once. To keep it until the new one exists, use `Output`.
    """
    writes = (*REPORT, *SCENARIO, *SWEEP, *PAPER)
    return Output(out, writes, reads=keep, overwrite=overwrite, label=label).finish()
