"""Read the binary form into records. Its items have no separators, so the scan is sequential."""

from array import array
from struct import Struct
from struct import error as StructError

import numpy as np

from cgbackend_ampl._reader.errors import NlError
from cgbackend_ampl._reader.header import Header
from cgbackend_ampl._reader.operators import LISTS, OPERANDS, unsupported
from cgbackend_ampl._reader.records import DATA, Records
from cgbackend_ampl._reader.segments import BOUND_NUMBERS, COMPLEMENTARITY, unknown_key

_FIELDS = {"n": "d", "s": "h", "V": "iii", "r": "", "b": ""}
_FIELDS |= dict.fromkeys("ovlCdxk", "i") | dict.fromkeys("OJGS", "ii")
_REAL_SUFFIX = 4


class _Scanner:
    """A position in the file, and the records read up to it."""

    def __init__(self, data: bytes, header: Header) -> None:
        self._data, self._header, self._at = data, header, header.size
        layouts = {*_FIELDS.values(), "id", "dd"}
        self._structs = {layout: Struct(f"{header.byte_order}{layout}") for layout in layouts}
        self.keys, self.counts, self.offsets = bytearray(), array("i"), array("i")
        self.numbers = array("d")
        self.names: list[str] = []

    def _refusal(self, cause: str) -> NlError:
        return NlError(f"byte {self.offsets[-1]}: {cause}")

    def _unpack(self, layout: str) -> tuple[int, ...]:
        struct = self._structs[layout]
        values = struct.unpack_from(self._data, self._at)
        self._at += struct.size
        return values

    def _record(self, key: int, layout: str, *before: int) -> tuple[int, ...]:
        self.offsets.append(self._at - bool(key or before))
        values = before + self._unpack(layout)
        self.keys.append(key)
        self.counts.append(len(values))
        self.numbers.extend(values)
        return values

    def _rows(self, count: int, layout: str) -> None:
        for _ in range(count):
            self._record(DATA, layout)

    def _byte(self) -> int:
        self._at += 1
        return self._data[self._at - 1]

    def _bounds(self, count: int) -> None:
        for _ in range(count):
            kind = self._byte() - ord("0")
            if not 0 <= kind < len(BOUND_NUMBERS):
                cause = COMPLEMENTARITY if kind == len(BOUND_NUMBERS) else "unknown type of bound"
                raise NlError(f"byte {self._at - 1}: {cause}")
            self._record(DATA, "d" * BOUND_NUMBERS[kind], kind)

    def _suffix(self, kind: int, count: int) -> None:
        (size,) = self._unpack("i")
        if not 0 <= size <= len(self._data) - self._at:
            raise self._refusal("the file ends inside a suffix's name")
        self.names.append(self._data[self._at : self._at + size].decode(errors="replace"))
        self._at += size
        self._rows(count, "id" if kind & _REAL_SUFFIX else "ii")

    def scan(self) -> None:
        while self._at < len(self._data):
            key = self._byte()
            letter = chr(key)
            if letter not in _FIELDS:
                raise NlError(f"byte {self._at - 1}: {unknown_key(key)}")
            values = self._record(key, _FIELDS[letter])
            if letter in "vnsl":
                continue
            if letter == "o":
                if values[0] in LISTS:
                    self._record(DATA, "i")
                elif values[0] not in OPERANDS:
                    raise self._refusal(unsupported(values[0]))
            elif letter in "VJG":
                self._rows(values[1], "id")
            elif letter in "dxk":
                self._rows(values[0], "i" if letter == "k" else "id")
            elif letter in "rb":
                self._bounds(self._header.constraints if letter == "r" else self._header.variables)
            elif letter == "S":
                self._suffix(*values)


def read_binary(data: bytes, header: Header) -> Records:
    scanner = _Scanner(data, header)
    try:
        scanner.scan()
    except StructError, IndexError:
        raise NlError(
            f"byte {len(data)}: the file ends inside a segment; it is truncated"
        ) from None
    counts, offsets = np.array(scanner.counts, np.int32), scanner.offsets
    records = Records(
        np.array(scanner.keys, np.uint8),
        counts,
        np.cumsum(counts, dtype=np.int32) - counts,
        np.append(scanner.numbers, np.zeros(3)),
        scanner.names,
        lambda record: f"byte {offsets[record]}",
    )
    holders = np.repeat(np.arange(counts.size), counts)
    records.refuse(holders, np.isnan(records.numbers[:-3]), "expected a number, not NaN")
    return records
