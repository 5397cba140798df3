"""Reads a rosbag2 sqlite3 file without ever writing to it."""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from ddmpc_bench.bags.contents import Contents, Message

__all__ = ["MAGIC", "read_sqlite"]

MAGIC = b"SQLite format 3\0"


def _open(path: Path, scratch: Path) -> tuple[sqlite3.Connection, bool]:
    """Open the file, or a copy if SQLite has to repair it. Also returns whether it is cut off."""
    with path.open("rb") as file:
        header = file.read(100)
    page = int.from_bytes(header[16:18], "big")
    page, size = 65536 if page == 1 else max(page, 512), path.stat().st_size
    cut = bool(size % page) or size < page * int.from_bytes(header[28:32], "big")
    journals = [j for end in ("-wal", "-journal") if (j := Path(f"{path}{end}")).is_file()]
    if not cut and not journals:
        return sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True), False
    copy = shutil.copyfile(path, scratch / "repaired.db3")
    with copy.open("r+b") as file:
        file.truncate(size - size % page)
    for journal in journals:
        shutil.copyfile(journal, f"{copy}-{journal.name.rpartition('-')[2]}")
    return sqlite3.connect(copy), cut


def read_sqlite(path: Path, name: str, contents: Contents, scratch: Path) -> Iterator[Message]:
    """Yield every whole message, and note in `contents` what could not be read."""
    connection, cut = _open(path, scratch)
    with closing(connection):
        last = -1
        query = "SELECT id, topic_id, timestamp, data FROM messages WHERE id > ? ORDER BY id"
        topics: dict[int, str] = {}
        try:
            connection.execute("PRAGMA trusted_schema = OFF")
            connection.execute("PRAGMA writable_schema = ON")  # lets a file that is too short open
            plain = "SELECT name FROM sqlite_master WHERE sql LIKE 'CREATE TABLE%'"
            tables = set(connection.execute(plain))
            if ("message_definitions",) in tables:
                found = "SELECT topic_type, encoded_message_definition FROM message_definitions"
                contents.definitions |= {str(k): str(text) for k, text in connection.execute(found)}
            if not {("topics",), ("messages",)} <= tables:
                raise sqlite3.DatabaseError("it has no rosbag2 tables")
            for number, topic, kind in connection.execute("SELECT id, name, type FROM topics"):
                topics[number] = str(topic)
                contents.types.setdefault(str(topic), str(kind))
            for last, number, time, data in connection.execute(query, (-1,)):  # noqa: B007
                if number in topics and isinstance(data, bytes) and isinstance(time, int):
                    yield topics[number], time, data
        except sqlite3.Error as error:
            cause = "was cut off mid-write" if cut else f"is damaged ({error})"
            contents.damage.append(
                f"{name} {cause}. The messages up to number {max(last, 0):,} were rescued; "
                "any after them are lost."
            )
        else:
            if cut:
                contents.damage.append(
                    f"{name} was cut off mid-write; its last messages may be lost."
                )
