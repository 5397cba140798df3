"""Packets as serialised trajectory_msgs/JointTrajectory.

Nodes and bag readers handle these bytes (CDR) directly. Building message objects would cost
more than the rest of a control step, and most of the time spent reading a long bag.
"""

import struct
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.packet import BadPacketError, Packet, Receipt

__all__ = ["Decoder", "Frame", "Frames", "decode_diagnostics", "decode_string", "encode"]

_NANO = 10**9
_TIMING_TOLERANCE = 0.01  # of a period
_LATEST = 2e9  # seconds; a plan from there on still fits the 32 bits of a message
_RECEIPT, _LIMITS = "receipt", "limits "
_START = struct.Struct("<4siI")
_LITTLE_ENDIAN = b"\0\1\0\0"


class Frame(NamedTuple):
    """A decoded message, before its times are turned into steps. `values` is row after row.

    If its points do not have one position for each name, it has no values and `fault` says so.
    """

    run: int
    names: tuple[str, ...]
    times: list[float]
    values: tuple[float, ...]
    fault: str

    def packet(self, period: float) -> Packet:
        """Number the points by `period`, refusing times that do not fit it."""
        times = self.times
        step = round(times[0] / period) if times else 0
        if times and abs(times[0]) > _LATEST:
            raise BadPacketError("future", f"its time, {times[0]:g} s, is out of range")
        for index, time in enumerate(times, step):
            if abs(time / period - index) > _TIMING_TOLERANCE:
                found = (
                    f"{(times[-1] - times[0]) / (len(times) - 1):g} s apart from {times[0]:g} s"
                    if len(times) > 1
                    else f"at {time:g} s"
                )
                raise BadPacketError(
                    "period",
                    f"period mismatch: its points are {found}, but the period here is "
                    f"{period:g} s. Give every node the same period",
                )
        width = len(self.names) if self.values else 0
        values = np.array(self.values).reshape(len(times), width)
        packet = Packet(self.run, step, self.names, values)
        if self.fault:
            raise BadPacketError("size", self.fault, packet.marker())
        return packet


class Frames(NamedTuple):
    """Like `Frame`, with a row for each of several messages. `rows` says which those are."""

    rows: Array
    runs: Array
    names: tuple[str, ...]
    times: Array
    values: Array
    fault: str


@lru_cache(maxsize=64)
def _template(
    names: tuple[str, ...], width: int, frame: str
) -> tuple[bytes, tuple[struct.Struct, ...], tuple[struct.Struct, ...]]:
    """Return the frame and the names, then a point and one with a receipt: as first, and later."""

    def string(text: str) -> bytes:
        raw = text.encode() + b"\0"
        return struct.pack("<I", len(raw)) + raw + bytes(-len(raw) % 4)

    head = string(frame) + struct.pack("<I", len(names)) + b"".join(map(string, names))
    padding = len(head) % 8 if width else 0  # only the first point's doubles need aligning
    plain, receipted = (
        tuple(struct.Struct(f"<I{pad}x{width}d{arrays}iI") for pad in (padding, 0))
        for arrays in ("12x", "8xI4x2d")
    )
    return head, plain, receipted


def encode(packet: Packet, period: float) -> bytes:
    """Serialise a packet, with `time_from_start` = step x period.

    A receipt is the last point's `effort`, and the header's `frame_id` says that there is one.
    A command's limits are in its `frame_id`.
    """
    (count, width), receipt = packet.values.shape, packet.receipt
    frame = _RECEIPT if receipt else packet.limits and _LIMITS + packet.limits
    head, plain, receipted = _template(packet.names, width, frame)
    parts = [_START.pack(_LITTLE_ENDIAN, *divmod(packet.run, _NANO)), head]
    parts.append(count.to_bytes(4, "little"))
    for index, row in enumerate(packet.values.tolist()):
        time = divmod(round((packet.step + index) * period * _NANO), _NANO)
        if receipt and index == count - 1:
            parts.append(receipted[index > 0].pack(width, *row, 2, *receipt, *time))
        else:
            parts.append(plain[index > 0].pack(width, *row, *time))
    return b"".join(parts)


class _Cursor:
    """Walks through CDR once, noting the struct format of what it passes."""

    def __init__(self, data: bytes) -> None:
        if data[:2] not in (b"\0\0", b"\0\1"):
            raise ValueError("not plain CDR")
        self.order = "<" if data[1] else ">"
        self.data, self.offset, self.format, self.fields = data, 4, [self.order, "4x"], 0
        self.places: list[range] = []  # the bytes of each field

    def skip(self, code: str, count: int, size: int) -> range:
        padding = -(self.offset - 4) % size if count else 0
        self.offset += padding + count * size
        if self.offset > len(self.data):
            raise ValueError("cut short")
        self.format.append(f"{padding}x{count}{code}")
        first, start, width = (
            self.fields,
            self.offset - count * size,
            count if code == "s" else size,
        )
        starts = [start] if code == "s" else range(start, self.offset, size)
        self.places += [range(place, place + width) for place in starts]
        self.fields += 1 if code == "s" else count
        return range(first, self.fields)

    def length(self, shape: list[int]) -> int:
        shape += self.skip("I", 1, 4)
        return int(struct.unpack_from(self.order + "I", self.data, self.offset - 4)[0])

    def string(self, shape: list[int]) -> str:
        size = self.length(shape)
        shape += self.skip("s", size, 1)
        return self.data[self.offset - size : self.offset].rstrip(b"\0").decode(errors="replace")


_Pick = Callable[[tuple[Any, ...]], tuple[Any, ...]]


def _picker(indices: list[int]) -> _Pick:
    if len(indices) > 1:
        return itemgetter(*indices)
    return itemgetter(slice(indices[0], indices[0] + 1) if indices else slice(0))


class _Layout:
    """Where the fields lie in all messages that have the same names and array lengths."""

    def __init__(self, data: bytes) -> None:
        cursor = _Cursor(data)
        shape: list[int] = []
        values: list[int] = []
        self.times: list[int] = []
        cursor.skip("i", 1, 4)
        cursor.skip("I", 1, 4)
        frame, effort = cursor.string(shape), range(0)
        self.names = tuple(cursor.string(shape) for _ in range(cursor.length(shape)))
        widths = set()
        for _ in range(cursor.length(shape)):
            positions = cursor.skip("d", cursor.length(shape), 8)
            widths.add(len(positions))
            values += positions
            for _unused_array in range(3):
                effort = cursor.skip("d", cursor.length(shape), 8)  # it is the last of the three
            self.times += cursor.skip("i", 1, 4)
            cursor.skip("I", 1, 4)
        self.receipt = effort[0] if frame == _RECEIPT and len(effort) == 2 else None
        self.limits = frame.removeprefix(_LIMITS) if frame.startswith(_LIMITS) else ""
        self.fault = ""
        if values and widths != {len(self.names)}:
            self.fault = f"it has {len(self.names)} names, but {sorted(widths)} positions a point"
            values = []
        self.unpack = struct.Struct("".join(cursor.format)).unpack_from
        self.values, self.shape = _picker(values), _picker(shape)
        self.expected = self.shape(self.unpack(data))
        self._order, self._places, self._fields = cursor.order, cursor.places, (shape, values)

    @cached_property
    def _words(self) -> tuple[Array, ...]:
        """Where the fields lie among a message's words of four bytes, to which all are aligned.

        Returns a mask of the shape's bits; the values' words; those of the stamp and the times.
        """
        shape, values = self._fields
        mask = np.zeros(self._places[-1].stop, np.uint8)
        mask[[byte for field in shape for byte in self._places[field]]] = 255
        clocks = [field + part for field in (0, *self.times) for part in (0, 1)]
        words = (
            np.array([byte // 4 for field in fields for byte in self._places[field][::4]], int)
            for fields in (values, clocks)
        )
        return mask.view(np.uint32), *words

    def frames(self, messages: Array) -> "Frames":
        """Decode those of (messages, bytes) that have the first one's layout, which is this."""
        mask, values, clocks = self._words
        words = messages[:, : 4 * len(mask)].view(np.uint32)
        (alike,) = (np.bitwise_or.reduce((words ^ words[0]) & mask, axis=1) == 0).nonzero()
        words = words if len(alike) == len(words) else words[alike]
        pairs = words.take(clocks, axis=1)
        seconds = pairs.view(f"{self._order}i4")[:, ::2].astype(np.int64)
        nanoseconds = pairs.view(f"{self._order}u4")[:, 1::2]
        times = seconds[:, 1:] + nanoseconds[:, 1:] * 1e-9
        numbers = words.take(values, axis=1).view(f"{self._order}f8").astype(float, copy=False)
        runs = seconds[:, 0] * _NANO + nanoseconds[:, 0]
        return Frames(alike, runs, self.names, times, numbers, self.fault)


class Decoder:
    """Decodes one topic's messages, with a single unpack once it has seen their layout."""

    def __init__(self) -> None:
        self._layouts: dict[int, _Layout] = {}

    def __call__(self, data: bytes) -> Frame:
        """Decode one message, or raise BadPacketError."""
        return self._decode(data)[0]

    def packet(self, data: bytes, period: float) -> Packet:
        """Decode one message with any receipt or limits that it has, or raise BadPacketError."""
        frame, told, limits = self._decode(data)
        if limits:
            return frame.packet(period).with_limits(limits)
        usable = told and abs(told[0]) + abs(told[1]) < _LATEST / period  # false for NaN
        return frame.packet(period).with_receipt(
            Receipt(round(told[0]), told[1]) if usable else None
        )

    def many(self, messages: Array) -> Iterator[Frames]:
        """Decode (messages, bytes), layout by layout. Those that are no trajectory are left out."""
        left = np.arange(len(messages))
        while len(left):
            try:
                layout = self._unpack(messages[left[0]].tobytes())[0]
            except BadPacketError:
                left = left[1:]
                continue
            frames = layout.frames(messages if len(left) == len(messages) else messages[left])
            yield frames._replace(rows=left[frames.rows])
            left = left[:0] if len(frames.rows) == len(left) else np.delete(left, frames.rows)

    def _unpack(self, data: bytes) -> tuple[_Layout, tuple[Any, ...]]:
        layout = self._layouts.get(len(data))
        if layout is None or layout.shape(fields := layout.unpack(data)) != layout.expected:
            if len(self._layouts) > 1024:
                self._layouts.clear()
            try:
                layout = self._layouts[len(data)] = _Layout(data)
            except ValueError as error:
                raise BadPacketError("size", f"it is not a JointTrajectory ({error})") from None
            fields = layout.unpack(data)
        return layout, fields

    def _decode(self, data: bytes) -> tuple[Frame, tuple[float, ...], str]:
        layout, fields = self._unpack(data)
        times = [fields[index] + fields[index + 1] * 1e-9 for index in layout.times]
        run = fields[0] * _NANO + fields[1]
        told = fields[layout.receipt :][:2] if layout.receipt else ()
        frame = Frame(run, layout.names, times, layout.values(fields), layout.fault)
        return frame, told, layout.limits


def decode_string(data: bytes) -> str:
    """Decode a serialised std_msgs/String, or raise ValueError."""
    return _Cursor(data).string([])


def decode_diagnostics(data: bytes) -> list[tuple[str, str, str]]:
    """Return the node, key and text of each value in a DiagnosticArray, or raise ValueError."""
    cursor, found = _Cursor(data), []
    cursor.skip("I", 2, 4)
    cursor.string([])
    for _ in range(cursor.length([])):
        cursor.skip("B", 1, 1)
        node, _message, _hardware = (cursor.string([]) for _ in range(3))
        found += [(node, cursor.string([]), cursor.string([])) for _ in range(cursor.length([]))]
    return found
