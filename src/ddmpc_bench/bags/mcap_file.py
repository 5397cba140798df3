"""Reads an MCAP file front to back, and trusts no index.

The libraries need the index, or stop at the first damage, and are too slow for ten million
messages. The format is at https://mcap.dev/spec.
"""

import struct
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import lz4.frame
import numpy as np

from ddmpc_bench.bags.batch import Batch, bytes_at
from ddmpc_bench.bags.contents import MOST_UNPACKED, Contents, Message, unzstd
from ddmpc_link.arrays import Array

__all__ = ["MAGIC", "mcap_batches", "read_mcap"]

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX = 2, 3, 4, 5, 6, 7
_RECORD = struct.Struct("<BQ")
_LENGTH = struct.Struct("<xQ")
_MESSAGE_HEAD = np.dtype(
    {"names": ["channel", "time"], "formats": ["<u2", "<i8"], "offsets": [0, 6], "itemsize": 22}
)
_GROUP = 1 << 22  # bytes that are parsed together: few calls a message, and still in the cache


def _string(body: bytes, offset: int) -> tuple[str, int]:
    end = offset + 4 + struct.unpack_from("<I", body, offset)[0]
    return body[offset + 4 : end].decode(errors="replace"), end


def _unpack_chunk(body: bytes, *, whole: bool) -> bytes:
    (checksum,) = struct.unpack_from("<I", body, 24)
    compression, offset = _string(body, 28)
    records = body[offset + 8 :][: struct.unpack_from("<Q", body, offset)[0]]
    if compression == "zstd":
        records = unzstd(records)
    elif compression == "lz4":
        records = lz4.frame.LZ4FrameDecompressor().decompress(records, MOST_UNPACKED)
    elif compression:
        raise ValueError(f"unknown compression {compression!r:.20}")
    if whole and checksum and zlib.crc32(records) != checksum:
        raise ValueError("its checksum is wrong")
    return records


class _Piece(NamedTuple):
    """A run of records, and the entries (time, offset) of the message indices that followed it."""

    records: bytes
    entries: list[bytes]


def _by_walking(pieces: list[_Piece]) -> tuple[Array, Array]:
    """Return where each whole record starts and ends, in all the pieces joined."""
    starts, ends, base, length = [], [], 0, _LENGTH.unpack_from
    for records, _ in pieces:
        offset, last, edges = 0, len(records) - 9, [base]
        while offset <= last:
            offset += 9 + length(records, offset)[0]
            edges.append(base + offset)
        if offset > len(records):
            edges.pop()
        starts += edges[:-1]
        ends += edges[1:]
        base += len(records)
    return np.array(starts, np.int64), np.array(ends, np.int64)


def _by_index(records: bytes, pieces: list[_Piece]) -> tuple[Array, Array] | None:
    """Return what `_by_walking` would, with no loop; None unless the indices are right."""
    entries = [b"".join(piece.entries) for piece in pieces]
    if not entries or any(not entry or len(entry) % 16 for entry in entries):
        return None
    bases = np.cumsum([0] + [len(piece.records) for piece in pieces[:-1]])
    offsets = np.frombuffer(b"".join(entries), "<i8")[1::2]
    counts = [len(entry) // 16 for entry in entries]
    starts = np.sort(offsets + bases.repeat(counts))
    if (starts[np.cumsum(counts) - counts] != bases).any() or starts[-1] > len(records) - 9:
        return None
    ends = starts + 9 + bytes_at(records, starts + 1, 8).view("<i8")[:, 0]
    follow_on = (ends == np.append(starts[1:], len(records))) & (ends >= starts + 9)
    return (starts, ends) if follow_on.all() else None


class _Parser:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._schemas: dict[int, str] = {}
        self._topics: dict[str, int] = {}
        self._on = np.full(1 << 16, -1)  # each channel's index among the topics
        self.orphans = 0

    def _define(self, record: bytes) -> None:
        """Take a schema or a channel."""
        if record[0] == _SCHEMA:
            name, end = _string(record, 11)
            self._schemas[struct.unpack_from("<H", record, 9)[0]] = name
            self._contents.definitions[name] = _string(record, _string(record, end)[1])[0]
        else:
            channel, schema = struct.unpack_from("<HH", record, 9)
            topic = _string(record, 13)[0]
            self._on[channel] = self._topics.setdefault(topic, len(self._topics))
            self._contents.types.setdefault(topic, self._schemas.get(schema, "unknown"))

    def batch(self, pieces: list[_Piece]) -> Batch:
        """Return the whole messages in these pieces."""
        records = b"".join(piece.records for piece in pieces)
        starts, ends = _by_index(records, pieces) or _by_walking(pieces)
        kinds = np.frombuffer(records, np.uint8)[starts]
        for index in np.flatnonzero((kinds == _SCHEMA) | (kinds == _CHANNEL)):
            with suppress(struct.error):  # its messages are then counted as orphans
                self._define(records[starts[index] : ends[index]])
        size = _MESSAGE_HEAD.itemsize
        whole = (kinds == _MESSAGE) & (ends - starts >= 9 + size)
        starts, ends = starts[whole] + 9, ends[whole]
        heads = bytes_at(records, starts, size).view(_MESSAGE_HEAD)[:, 0]
        known = (on := self._on[heads["channel"]]) >= 0
        self.orphans += int((kinds == _MESSAGE).sum() - known.sum())
        columns = (column[known] for column in (on, heads["time"], starts + size, ends))
        return Batch(records, [*self._topics], *columns)


def read_mcap(file: BinaryIO, name: str, contents: Contents) -> Iterator[Message]:
    """Yield every whole message, and note in `contents` what could not be read."""
    for batch in mcap_batches(file, name, contents):
        yield from batch.messages()


def mcap_batches(file: BinaryIO, name: str, contents: Contents) -> Iterator[Batch]:
    """Yield the same as `read_mcap`, many at a time."""
    parser, groups = _Parser(contents), _groups(file, name, contents.damage)
    # Unpacking frees the interpreter, so a thread does it while the last group is worked on.
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(lambda: next(groups, None))
        while (pieces := coming.result()) is not None:
            coming = pool.submit(lambda: next(groups, None))
            yield parser.batch(pieces)
    if parser.orphans:
        contents.damage.append(f"{name}: lost {parser.orphans:,} messages whose topic is unknown.")


def _groups(file: BinaryIO, name: str, damage: list[str]) -> Iterator[list[_Piece]]:
    """Yield the file's unpacked chunks, and its records outside any, a few megabytes at a time."""
    size, good, pieces, held = file.seek(0, 2), file.seek(len(MAGIC)), list[_Piece](), 0
    # A recorder that is still running adds to the file. What it adds from now on is left out.
    while len(head := file.read(min(9, size - file.tell()))) == 9:
        kind, length = _RECORD.unpack(head)
        if kind == _FOOTER:
            break
        whole = length <= size - file.tell()
        if not kind or (whole and length > MOST_UNPACKED):
            head = b""
            break
        body = file.read(min(length, size - file.tell(), MOST_UNPACKED))
        if kind == _MESSAGE_INDEX and pieces:
            pieces[-1].entries.append(body[6:])  # after the channel and the length
        elif kind in (_CHUNK, _MESSAGE, _SCHEMA, _CHANNEL):
            if held > _GROUP:
                yield pieces
                pieces, held = [], 0
            try:
                records = _unpack_chunk(body, whole=whole) if kind == _CHUNK else head + body
                pieces.append(_Piece(records, []))
                held += len(records)
            except (ValueError, RuntimeError, struct.error) as error:
                if whole:
                    damage.append(f"{name}: lost the {length:,} bytes at {good:,} ({error}).")
        if whole:
            good = file.tell()
    yield pieces
    if len(head) < 9:
        damage.append(
            f"{name} was cut off mid-write. Every whole message was rescued; what followed is "
            f"lost ({size - good:,} bytes of an unfinished record, and anything not yet written)."
        )
