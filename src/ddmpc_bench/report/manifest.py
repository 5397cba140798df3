"""The manifest: which files in a folder our commands wrote, with the size and hash of each.

Its names are only ever looked up, for files that were found in the folder. So one that leads
elsewhere does nothing.
"""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from ddmpc_link.errors import InputError

__all__ = ["GROWING", "MANIFEST", "fingerprint", "read_manifest", "update_manifest"]

MANIFEST = ".ddmpc-manifest.json"
_VERSION = 1

GROWING = "growing"
"""In place of a fingerprint: a command began this file, and has not finished it."""


def fingerprint(folder: Path, name: str) -> dict[str, Any] | None:
    """Return a file's size and hash; None if it is no plain file, or is reached through a link."""
    path = folder.resolve() / name
    if not path.is_file() or path.resolve() != path:
        return None
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
        return {"size": file.tell(), "sha256": digest.hexdigest()}


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return the fingerprints by name; none if the folder has no manifest."""
    path = folder / MANIFEST
    if not os.path.lexists(path):
        return {}
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        content = json.loads(path.read_bytes()) if path.is_file() else {}
        if content["version"] == _VERSION and isinstance(content["files"], dict):
            return content["files"]
    raise InputError(
        f"{path} is damaged or from a later release, so it is not known which files there ddmpc "
        "wrote. Write somewhere else, or remove it along with the earlier result."
    )


def update_manifest(folder: Path, entries: dict[str, Any]) -> None:
    """Add these entries, and drop the earlier ones whose files are gone."""
    kept = {k: v for k, v in read_manifest(folder).items() if os.path.lexists(folder / k)}
    draft = folder / f"{MANIFEST}.{os.urandom(6).hex()}"
    text = json.dumps({"version": _VERSION, "files": kept | entries}, indent=1, sort_keys=True)
    try:
        draft.write_text(f"{text}\n", encoding="utf-8")
        # In a shared folder it may be another user's. Our files then count as not ours.
        with suppress(PermissionError):
            draft.replace(folder / MANIFEST)
    finally:
        draft.unlink(missing_ok=True)
