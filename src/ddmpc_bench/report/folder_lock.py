"""Keeps two commands from writing to one folder."""

import fcntl
import os
import time
import weakref
from pathlib import Path

from ddmpc_link.errors import InputError

__all__ = ["FolderLock"]

_TRIES, _PAUSE = 25, 0.02  # half a second, which outlasts a command that only adds one file


class FolderLock:
    """A lock on the folder itself. It leaves no file, and ends with its process, even if killed.

    Attributes:
        release: Ends it; so does dropping this object.

    Raises:
        InputError: Another command has it.
    """

    def __init__(self, folder: Path) -> None:
        handle = os.open(folder, os.O_RDONLY)
        self.release = weakref.finalize(self, os.close, handle)
        for _ in range(_TRIES):
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(_PAUSE)
                continue
            except OSError:
                pass  # a file system without locks; a file that appears is still not replaced
            return
        self.release()
        raise InputError(
            f"another ddmpc command is writing to {folder}. Wait for it to end, or write "
            "somewhere else."
        )
