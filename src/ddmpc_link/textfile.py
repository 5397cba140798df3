"""Reading a user's file, whatever encoding it was saved in."""

import codecs
from pathlib import Path

from ddmpc_link.errors import InputError

__all__ = ["COMMENT_MARK", "check_file", "read_text"]

COMMENT_MARK = r"#(?!N/A|[A-Z/0]+[!?])"
"""A pattern for the # that starts a comment, and not a spreadsheet's error such as #DIV/0!."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def check_file(path: Path, most_bytes: int) -> None:
    """Refuse a path that is not a regular file of at most `most_bytes`."""
    if not path.is_file():
        state = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"the file {state}. Check the path.")
    size = path.stat().st_size
    if size > most_bytes:
        raise InputError(
            f"the file has {size / 1e6:,.0f} MB, and the limit is {most_bytes / 1e6:,.0f} MB. "
            "Cut it down to the part you need."
        )


def read_text(path: Path, most_bytes: int, encoding: str | None = None) -> str:
    """Return the text with plain line ends.

    Without `encoding`: what a byte-order mark says, else UTF-16 if the bytes look so, else
    UTF-8, else Windows-1252. The last guess can garble a name but never a number.
    """
    check_file(path, most_bytes)
    try:
        raw = path.read_bytes()
        text = raw.decode(encoding) if encoding else _decode(raw)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check its permissions.") from None
    except (UnicodeError, LookupError) as error:
        raise InputError(f"cannot be decoded ({error}). Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError("is not a text file. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return raw.decode(encoding)
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")
