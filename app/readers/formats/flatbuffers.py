"""Just enough of FlatBuffers to read the sizes in Arrow's metadata, which pyarrow hides."""

import struct
from collections.abc import Iterator


class Table:
    """Fields go by their numbers. Bad bytes raise `ValueError` or `struct.error`."""

    def __init__(self, data: bytes, at: int) -> None:
        self._data, self._at = data, at
        self._vtable = at - self._unpack("<i", at)

    @classmethod
    def root(cls, data: bytes) -> "Table":
        return cls(data, int.from_bytes(data[:4], "little"))

    def has(self, field: int) -> bool:
        return bool(self._offset(field))

    def number(self, field: int, layout: str) -> int:
        offset = self._offset(field)
        return self._unpack(layout, self._at + offset) if offset else 0

    def table(self, field: int) -> "Table":
        return Table(self._data, self._target(field))

    def structs(self, field: int, layout: str) -> Iterator[tuple[int, ...]]:
        start = self._target(field) + 4
        end = start + self._unpack("<I", start - 4) * struct.calcsize(layout)
        return struct.iter_unpack(layout, self._data[start:end])

    def _target(self, field: int) -> int:
        if not self.has(field):
            raise ValueError("a message is incomplete")
        return self._at + self._offset(field) + self.number(field, "<I")

    def _offset(self, field: int) -> int:
        slot = 4 + 2 * field
        return (
            self._unpack("<H", self._vtable + slot)
            if slot < self._unpack("<H", self._vtable)
            else 0
        )

    def _unpack(self, layout: str, at: int) -> int:
        if at < 0:
            raise ValueError("a message points outside itself")
        return int(struct.unpack_from(layout, self._data, at)[0])
