"""Where a command writes. It keeps four promises, for every command.

Only a file that the folder's manifest shows to be ours, and unchanged, is removed or replaced.
No file that the command reads is. An earlier result goes only once its replacement is whole: until
then the new one grows in a folder `unfinished-...` beside it. And one command writes at a time.
"""

import glob
import os
import re
import shutil
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from ddmpc_bench.report.folder_lock import FolderLock
from ddmpc_bench.report.manifest import (
    GROWING,
    MANIFEST,
    fingerprint,
    read_manifest,
    update_manifest,
)
from ddmpc_bench.stages import stage
from ddmpc_link.errors import InputError

__all__ = [
    "BAG",
    "LEARNED",
    "LINK",
    "PAPER",
    "REFERENCE",
    "REPORT",
    "SCENARIO",
    "SEARCH",
    "SWEEP",
    "TRACES",
    "Output",
    "make_folder",
]

_PLOTS = ("signals", "plane", "sensors", "prediction", "model", "attack", "timing")
_FIGURES = (*_PLOTS, "comparison", "incident")
LEARNED = "learned.json"
REFERENCE = "data/reference.csv"
REPORT = (
    LEARNED,
    "trace.csv",
    "summary.json",
    "report.html",
    *(f"figures/{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")),
)
_RECORDS = (f"data/record_{'[0-9]' * digits}.csv" for digits in range(3, 8))
TRACES = ("data/trace_of_windows.csv", "data/trace_of_commands.csv")
SCENARIO = ("scenario.yaml", *_RECORDS, f"data/{LEARNED}", REFERENCE, *TRACES)
LINK = ("link.csv",)
SEARCH = ("attacks.csv", "proof.npz")
BAG = ("bag/bag_0.mcap", "bag/metadata.yaml", "bag/metadata.yaml.tmp")
SWEEP = ("sweep.csv", "sweep.tmp", "survival.png", "sweep.md", "sweep.tex", "sweep.png")
PAPER = ("paper.csv", "figure_[0-9].png")
# `analyze` would take any recording in bag/ for that of the result.
_RECORDINGS = (f"bag/*.{kind}" for kind in ("mcap", "db3", "bag", "zstd"))
_RUN = (*SCENARIO, *BAG, *_RECORDINGS, *REPORT, *LINK, *SEARCH)

_MOST_NAMED = 4  # files in one message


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


def _found(folder: Path, patterns: Iterable[str]) -> list[str]:
    """Return the names in a folder that match, also those of broken links."""
    matches = (sorted(glob.glob(pattern, root_dir=folder)) for pattern in patterns)  # noqa: PTH207
    return [*dict.fromkeys(name for names in matches for name in names)]


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source / name, target / name)


def _prune(folder: Path, names: Iterable[str]) -> None:
    """Remove the folders that these files have left empty."""
    for parent in sorted({p for name in names for p in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()


def _listed(folder: Path, names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    paths = ", ".join(str(folder / name) for name in names[:_MOST_NAMED])
    return paths + f" and {more} more" * (more > 0)


class Output:
    """A command's result. Making it checks the place and touches nothing.

    Write into `folder`, and then call `finish`.

    Args:
        out: The folder; None for a new one under `results`, whose name starts with `label`.
        writes: What the command writes there, as glob patterns.
        reads: The files and bags that the command reads.
        overwrite: Whether an earlier result may be replaced.

    Raises:
        InputError: Writing there would break a promise. So do `folder`, `begin` and `finish`.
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
        self._out, self._writes, self._label = out, writes, label
        self._read = {path.resolve() for path in reads}
        # The files of one run belong together, so none of an earlier run stays beside the new.
        self._replaces = (*writes, *_RUN) if {*SCENARIO} <= {*writes} else writes
        self._folder: Path | None = None
        self._lock: FolderLock | None = None
        self._shares_folder = False
        self._earlier: dict[str, Any] = {}  # fingerprints by name
        self._begun: dict[str, Any] = {}  # those of the new files that are in place already
        if out is None:
            return
        if out.exists() and not out.is_dir():
            raise InputError(f"{out} is a file. Give a folder to --out.")
        if any(out.resolve().is_relative_to(path) for path in self._read):
            raise InputError(f"{out} is inside the bag, which is never changed. Choose another.")
        if out.exists():
            FolderLock(out).release()
        if read := [name for name in _found(out, writes) if self._is_read(out, name)]:
            raise InputError(
                f"this command reads {out / read[0]}, so it will not replace it. "
                "Write the result somewhere else."
            )
        self._earlier, others = self._survey(out)
        if others:
            raise InputError(
                f"{_listed(out, others)} would be replaced, or be taken for part of the result. "
                "Even --overwrite replaces only what ddmpc is known to have written, and what has "
                "not changed since. Write somewhere else, or move that away yourself."
            )
        if self._earlier and not overwrite:
            raise InputError(
                f"{out / next(iter(self._earlier))} exists: {out} already holds a result. Choose "
                "another place, or replace it with --overwrite."
            )

    @classmethod
    def file(cls, path: Path, *, reads: Iterable[Path], overwrite: bool) -> "Output":
        """Return the output for one file, which is to be written as `folder / path.name`."""
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        output = cls(path.parent, [glob.escape(path.name)], reads=reads, overwrite=overwrite)
        output._shares_folder = True
        run = {*_found(path.parent, REPORT + BAG)} & {*read_manifest(path.parent)}
        if path.name == SCENARIO[0] and not all(output._is_read(path.parent, n) for n in run):
            raise InputError(
                f"{path} would be taken for the scenario of the run in {path.parent}. "
                "Write somewhere else."
            )
        return output

    def _is_read(self, out: Path, name: str) -> bool:
        """Return whether the command reads this file or, if it is in a bag, any of that bag."""
        path, whole = (
            Path(os.path.realpath(out / part))
            for part in (name, "bag" if name.startswith("bag/") else name)
        )
        return any(path.is_relative_to(read) or read.is_relative_to(whole) for read in self._read)

    @stage("checking the earlier result")
    def _survey(self, out: Path, new: Sequence[str] = ()) -> tuple[dict[str, Any], list[str]]:
        """Return what is in the way: the fingerprints of our files, and the names of any others."""
        manifest, ours = read_manifest(out), {}
        parents = sorted({str(Path(name).parent) for name in (*self._writes, *new)} - {"."})
        others = [n for n in parents if (out / n).is_symlink() or (out / n).is_file()]
        for name in _found(out, [*self._replaces, *map(glob.escape, new)]):
            if name in new or not (name in self._begun or self._is_read(out, name)):
                found = name in manifest and fingerprint(out, name)
                if found and manifest[name] in (found, GROWING):
                    ours[name] = manifest[name]
                else:
                    others.append(name)
        return ours, others

    def _take(self, out: Path, new: Sequence[str] = ()) -> dict[str, Any]:
        """Lock the folder, and refuse if it has changed. Returns what is left to be replaced."""
        lock = self._lock or FolderLock(out)
        ours, others = self._survey(out, new)
        others += [n for n in ours if ours[n] != (self._earlier | self._begun).get(n)]
        if others:
            self._lock = None
            lock.release()
            remedy = f"The new files are in {self._folder}." if new else "Write somewhere else."
            raise InputError(
                f"{_listed(out, others)} appeared or changed while this command ran, so nothing "
                f"is replaced. {remedy}"
            )
        self._lock = lock
        return ours

    def _release(self) -> None:
        if self._lock:
            self._lock.release()
        self._lock = None

    @property
    def folder(self) -> Path:
        """The folder to write into, which is this command's alone. It is made when asked for."""
        if self._folder is None:
            if self._out is None:
                self._folder = _new_folder(Path("results"), self._label)
                self._lock = FolderLock(self._folder)
            else:
                if not self._lock:
                    self._out.mkdir(parents=True, exist_ok=True)
                    self._take(self._out)
                self._folder = _new_folder(self._out, "unfinished")
                if self._shares_folder:
                    self._release()
        return self._folder

    def begin(self, growing: Sequence[str] = ()) -> Path:
        """Before long work, put what has been written in its place, if nothing is there.

        Returns:
            The folder that it is in, where the files named in `growing` are to be written. All
            others still go into `folder`, which has to be asked for again.
        """
        folder, out = self.folder, self._out or self.folder
        # A bag needs a folder that does not exist yet.
        taken = any((out / parent).exists() for n in growing for parent in Path(n).parents[:-1])
        if self._earlier or taken:
            self._enter(folder, dict.fromkeys(growing, GROWING))
            return folder
        self._put_in_place(dict.fromkeys(growing, GROWING))
        self._out, self._folder = out, None
        return out

    def finish(self, *, whole: bool = True) -> Path:
        """Put a whole result in the place of the earlier one. Returns the folder that it is in."""
        folder, out = self.folder, self._out or self.folder
        try:
            if self._earlier and not whole:
                self._enter(folder, {})
                print(f"note: the earlier result in {out} is kept.", file=sys.stderr)
                return folder
            # Whoever wrote a growing file may have failed to, so it is ours only in a whole result.
            grown = [name for name, entry in self._begun.items() if entry == GROWING and whole]
            self._put_in_place({n: found for n in grown if (found := fingerprint(out, n))})
        finally:
            self._release()
        if read := [name for name in _found(out, self._replaces) if self._is_read(out, name)]:
            print(
                f"note: {_listed(out, read)}: kept from before, as this command's input.",
                file=sys.stderr,
            )
        self._folder = out
        return out

    def _enter(self, folder: Path, entries: dict[str, Any]) -> dict[str, Any]:
        """Enter the new files in the manifest of the folder that they grew in, and return it."""
        known = {k: v for k, v in read_manifest(folder).items() if v != GROWING}
        names = _found(folder, self._writes)
        entries = {name: known.get(name) or fingerprint(folder, name) for name in names} | entries
        update_manifest(folder, entries)
        return entries

    @stage("putting the result in place")
    def _put_in_place(self, entries: dict[str, Any]) -> None:
        """Wherever this is killed, each file in `out` is as the manifest there says."""
        folder, out = self.folder, self._out or self.folder
        entries = self._enter(folder, entries)
        if folder != out:
            files = (path for path in folder.rglob("*") if path.is_symlink() or path.is_file())
            new = sorted({str(path.relative_to(folder)) for path in files} - {MANIFEST})
            earlier = self._take(out, new)
            if cut_short := [name for name, entry in earlier.items() if entry == GROWING]:
                _move(cut_short, out, aside := _new_folder(out, "unfinished"))
                print(
                    f"note: a command that was cut short left {_listed(out, cut_short)}. "
                    f"That is now in {aside}.",
                    file=sys.stderr,
                )
            for name in earlier:
                (out / name).unlink(missing_ok=True)
            _prune(out, earlier)
            update_manifest(out, entries)
            _move(new, folder, out)
            (folder / MANIFEST).unlink()
            _prune(out, [f"{folder.name}/{name}" for name in (*new, MANIFEST)])
        self._begun |= entries


def make_folder(
    out: Path | None, label: str, *, overwrite: bool, keep: Sequence[Path] = ()
) -> Path:
    """Return a folder with no earlier result in it, but for `keep`.

    With `overwrite` that result goes at once. What the caller then writes is not in the manifest,
    and so is never replaced. For a result that can be, use `Output`.
    """
    writes = (*REPORT, *SCENARIO, *SWEEP, *PAPER)
    return Output(out, writes, reads=keep, overwrite=overwrite, label=label).finish()
