"""Find the segments among the records, check them against the header, and read their tables."""

from typing import NamedTuple

import numpy as np

from cgbackend.backend import Indices, Vector
from cgbackend_ampl._reader.errors import NlError
from cgbackend_ampl._reader.header import Header
from cgbackend_ampl._reader.records import DATA, Records, key_table
from cgbackend_casadi.terms import expand

#: How many numbers follow each type of bound: both, upper, lower, none, equal.
BOUND_NUMBERS = (2, 1, 1, 0, 1)
COMPLEMENTARITY = "complementarity constraints are not supported"
#: What a suffix belongs to.
VARIABLES, CONSTRAINTS, OBJECTIVES, PROBLEM = range(4)

_UNKNOWN, _SEGMENT, _TOKEN, _NUMBERS = range(4)
_ROLES = key_table({"SVCOdxrbkJG": _SEGMENT, "onvsl": _TOKEN, chr(DATA): _NUMBERS}, _UNKNOWN)
_FIELD_COUNTS = key_table({"rb": 0, "SOJG": 2, "V": 3}, 1)
_SIZE_FIELDS = key_table({"dxk": 0, "SVJG": 1}, -1)
_HAS_EXPRESSION = key_table({"COV": 1}, 0).astype(bool)
_NAMES = {"C": "constraint", "O": "objective", "V": "defined variable"}
_NAMES |= {"J": "constraint", "G": "objective"}


def unknown_key(key: int) -> str:
    if chr(key) in "Ffh":
        return "imported functions are not supported"
    if chr(key) == "L":
        return "logical constraints are not supported"
    return f"unknown key {chr(key)!a}"


class Linear(NamedTuple):
    """The linear parts of constraints, objectives or defined variables."""

    owners: Indices
    variables: Indices
    coefficients: Vector
    records: Indices


class Segments:
    """A segment is a head record, a table of `sizes` rows, and perhaps an expression."""

    def __init__(self, records: Records, header: Header) -> None:
        self.records, self.header = records, header
        roles, every = _ROLES.take(records.keys), np.arange(records.keys.size)
        records.refuse(every, roles == _UNKNOWN, lambda k: unknown_key(records.keys[k]))
        records.refuse(every[:1], roles[:1] != _SEGMENT, "expected the start of a segment")
        self.heads = heads = np.flatnonzero(roles == _SEGMENT)
        self.keys = keys = records.keys[heads]
        records.expect(heads, _FIELD_COUNTS[keys])
        self.sizes = np.zeros(heads.size, np.intp)
        for field in (0, 1):
            chosen = _SIZE_FIELDS[keys] == field
            self.sizes[chosen] = records.integers(heads[chosen], field, 2**31, "the count")
        self.sizes[keys == ord("r")] = header.constraints
        self.sizes[keys == ord("b")] = header.variables

        self.ends = np.append(heads, every.size)[1:]
        self.table_ends = heads + 1 + self.sizes
        self.has_expression = _HAS_EXPRESSION[keys]
        records.refuse(
            self.ends - 1,
            self.table_ends + self.has_expression > self.ends,
            lambda k: f"segment {chr(keys[k])} ends too soon; the file is truncated or damaged",
        )
        records.refuse(
            self.table_ends,
            ~self.has_expression & (self.table_ends < self.ends),
            lambda k: f"segment {chr(keys[k])} has more than its {self.sizes[k]} entries",
        )
        rows = expand(heads + 1, self.sizes)
        records.refuse(rows, roles.take(rows) != _NUMBERS, "expected numbers, not an expression")
        #: The records of all expressions: operators and leaves, and the lengths of lists.
        self.tokens = np.flatnonzero(roles == _TOKEN)
        roles[rows] = _UNKNOWN
        self.list_lengths = np.flatnonzero(roles == _NUMBERS)

    def _missing(self, what: str) -> NlError:
        last = self.records.keys.size - 1
        place = self.records.place(last) if last >= 0 else f"line {self.header.lines}"
        return NlError(f"{place}: the file ends without {what}; it is truncated or damaged")

    def find(self, letter: str) -> Indices:
        return (self.keys == ord(letter)).nonzero()[0]

    def _rows(self, segments: Indices) -> Indices:
        if not segments.size:
            return segments
        return expand(self.heads[segments] + 1, self.sizes[segments])

    def _only(self, letter: str) -> Indices:
        found = self.find(letter)
        self.records.refuse(self.heads[found], found > found[:1], f"a second {letter} segment")
        return found

    def numbers(self, letter: str, count: int, first: int = 0) -> Indices:
        """Return what each segment of one kind belongs to, counted from `first`."""
        heads, name = self.heads[self.find(letter)], _NAMES[letter]
        if not (heads.size or count):
            return heads
        numbers = self.records.integers(heads, 0, first + count, name) - first
        self.records.refuse(heads, numbers < 0, f"a {name} has the number of a variable")
        owner = np.full(count, -1)
        owner[numbers[::-1]] = heads[::-1]
        self.records.refuse(heads, owner[numbers] != heads, f"a second segment for one {name}")
        if letter in "COV" and numbers.size < count:
            raise self._missing(f"segment {letter}{first + owner.argmin()}")
        return numbers

    def _pairs(self, segments: Indices, limit: int, what: str) -> tuple[Indices, Indices]:
        rows = self._rows(segments)
        if not rows.size:
            return rows, rows
        self.records.expect(rows, 2)
        return rows, self.records.integers(rows, 0, limit, what)

    def linear(self, letter: str, numbers: Indices, limit: int) -> Linear:
        segments = self.find(letter)
        rows, variables = self._pairs(segments, limit, "variable")
        coefficients = self.records.finite(rows, 1, "the coefficient")
        return Linear(np.repeat(numbers, self.sizes[segments]), variables, coefficients, rows)

    def jacobian_and_gradients(self) -> tuple[Linear, Linear]:
        """The header's counts of their entries show whether whole segments were cut off."""
        header, parts = self.header, []
        for letter, count, promised in (
            ("J", header.constraints, header.jacobian_entries),
            ("G", header.objectives, header.gradient_entries),
        ):
            parts.append(self.linear(letter, self.numbers(letter, count), header.variables))
            rows = parts[-1].records
            cause = f"the {promised} entries in {letter} segments that the header promises"
            if rows.size < promised:
                raise self._missing(cause)
            self.records.refuse(rows, np.arange(rows.size) >= promised, f"more than {cause}")
        rows = self._rows(self._only("k"))
        self.records.expect(rows, 1)
        totals = np.cumsum(np.bincount(parts[0].variables, minlength=rows.size))[: rows.size]
        wrong = self.records.field(rows) != totals
        self.records.refuse(rows, wrong, "the column count disagrees with the J segments")
        return parts[0], parts[1]

    def bounds(self, letter: str, count: int) -> tuple[Vector, Vector]:
        segments, records = self._only(letter), self.records
        if count and not segments.size:
            raise self._missing(f"segment {letter}")
        rows = self._rows(segments)
        records.refuse(rows, records.field(rows) == len(BOUND_NUMBERS), COMPLEMENTARITY)
        kinds = records.integers(rows, 0, len(BOUND_NUMBERS), "the type of bound")
        records.expect(rows, 1 + np.take(BOUND_NUMBERS, kinds))
        first, second = records.field(rows, 1), records.field(rows, 2)
        lower = np.choose(kinds, [first, -np.inf, first, -np.inf, first])
        upper = np.choose(kinds, [second, first, np.inf, np.inf, first])
        return lower, upper

    def initial(self, letter: str, count: int, what: str) -> Vector | None:
        """Return the starting values, with 0 for any that are left out."""
        rows, indices = self._pairs(self.find(letter), count, what)
        if not rows.size:
            return None
        values = np.zeros(count)
        values[indices] = self.records.finite(rows, 1, "the starting value")
        return values

    def suffixes(self) -> dict[tuple[int, str], tuple[Indices, Vector]]:
        """Map (what it belongs to, name) to a suffix's indices and values."""
        header, segments, found = self.header, self.find("S"), {}
        limits = header.variables, header.constraints, header.objectives, 1
        kinds = self.records.integers(self.heads[segments], 0, 128, "the kind of suffix") % 4
        for k, name in enumerate(self.records.suffix_names):
            segment = segments[k : k + 1]
            rows, indices = self._pairs(segment, limits[kinds[k]], "the suffix's index")
            values = self.records.field(rows, 1)
            if name in ("sos", "sosno"):
                self.records.refuse(rows, values != 0, "SOS constraints are not supported")
            found[int(kinds[k]), name] = indices, values
        return found
