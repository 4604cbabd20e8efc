"""Just enough of FlatBuffers to read the sizes in Arrow's metadata, which pyarrow hides."""

import struct
from collections.abc import Iterator

_FIELDS = 5  # No table is read beyond its first fields.


class Table:
    """Fields go by their numbers. Bad bytes raise `ValueError` or `struct.error`."""

    def __init__(self, data: bytes | memoryview, at: int) -> None:
        self._data, self._at = data, at
        vtable = at - struct.unpack_from("<i", data, at)[0]
        if vtable < 0:
            raise ValueError("a message points outside itself")
        count = min(max(struct.unpack_from("<H", data, vtable)[0] - 3, 0) // 2, _FIELDS)
        self._offsets = struct.unpack_from(f"<{count}H", data, vtable + 4) + (0,) * _FIELDS

    @classmethod
    def root(cls, data: bytes | memoryview) -> "Table":
        return cls(data, int.from_bytes(data[:4], "little"))

    def has(self, field: int) -> bool:
        return bool(self._offsets[field])

    def number(self, field: int, layout: str) -> int:
        offset = self._offsets[field]
        return struct.unpack_from(layout, self._data, self._at + offset)[0] if offset else 0

    def table(self, field: int) -> "Table":
        return Table(self._data, self._target(field))

    def structs(self, field: int, layout: str) -> Iterator[tuple[int, ...]]:
        start = self._target(field) + 4
        end = start + struct.unpack_from("<I", self._data, start - 4)[0] * struct.calcsize(layout)
        return struct.iter_unpack(layout, self._data[start:end])

    def _target(self, field: int) -> int:
        if not self.has(field):
            raise ValueError("a message is incomplete")
        return int(self._at + self._offsets[field] + self.number(field, "<I"))
