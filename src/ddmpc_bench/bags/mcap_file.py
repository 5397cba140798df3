"""Reads an MCAP file front to back, without its index.

The libraries need the index, or stop at the first damage, and are too slow for ten million
messages. The format is at https://mcap.dev/spec.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import lz4.frame

from ddmpc_bench.bags.contents import MOST_UNPACKED, Contents, Message, unzstd

__all__ = ["MAGIC", "read_mcap"]

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 2, 3, 4, 5, 6
_RECORD = struct.Struct("<BQ")
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")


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


class _Parser:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._schemas: dict[int, str] = {}
        self._topics: dict[int, str] = {}
        self.orphans = 0

    def messages(self, records: bytes) -> Iterator[Message]:
        """Yield the whole messages in a run of records."""
        offset, size, topics = 0, len(records), self._topics
        while offset + 9 <= size:
            kind, length = _RECORD.unpack_from(records, offset)
            start, offset = offset + 9, offset + 9 + length
            if offset > size:
                return
            if kind == _MESSAGE:
                channel, time = _MESSAGE_HEAD.unpack_from(records, start)
                if channel in topics:
                    yield topics[channel], time, records[start + 22 : offset]
                else:
                    self.orphans += 1
            elif kind == _SCHEMA:
                name, end = _string(records, start + 2)
                self._schemas[struct.unpack_from("<H", records, start)[0]] = name
                self._contents.definitions[name] = _string(records, _string(records, end)[1])[0]
            elif kind == _CHANNEL:
                channel, schema = struct.unpack_from("<HH", records, start)
                topics[channel] = _string(records, start + 4)[0]
                self._contents.types.setdefault(
                    topics[channel], self._schemas.get(schema, "unknown")
                )


def read_mcap(file: BinaryIO, name: str, contents: Contents) -> Iterator[Message]:
    """Yield every whole message, and note in `contents` what could not be read."""
    parser, size = _Parser(contents), file.seek(0, 2)
    good = file.seek(len(MAGIC))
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
        try:
            yield from parser.messages(
                _unpack_chunk(body, whole=whole) if kind == _CHUNK else head + body
            )
        except (ValueError, RuntimeError, struct.error) as error:
            if whole:
                contents.damage.append(f"{name}: lost the {length:,} bytes at {good:,} ({error}).")
        if whole:
            good = file.tell()
    if len(head) < 9:
        contents.damage.append(
            f"{name} was cut off mid-write. Every whole message was rescued; what followed is "
            f"lost ({size - good:,} bytes of an unfinished record, and anything not yet written)."
        )
    if parser.orphans:
        contents.damage.append(f"{name}: lost {parser.orphans:,} messages whose topic is unknown.")
