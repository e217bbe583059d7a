"""The body of a .nl file as arrays, the same for its text and binary forms.

The format is that of D. M. Gay, "Writing .nl Files", Sandia report SAND2005-7907P.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cgbackend.backend import Indices, Mask, Vector
from cgbackend_ampl._reader.errors import NlError

DATA = 0  # the key of a record that is only numbers


def quoted(word: bytes) -> str:
    """Return the start of a word from the file, safe to print on one line."""
    return repr(word[:40].decode(errors="replace"))


def key_table(values: dict[str, int], default: int) -> NDArray[np.int8]:
    """Return an array to be indexed by keys. Each letter of a string gets that string's value."""
    table = np.full(256, default, np.int8)
    for letters, value in values.items():
        table[list(letters.encode())] = value
    return table


@dataclass
class Records:
    """One record for each line of the text form: a key letter, then some numbers."""

    keys: NDArray[np.uint8]
    counts: NDArray[Any]
    #: Where each record's numbers begin in `numbers`, which ends with some padding.
    starts: NDArray[Any]
    numbers: Vector
    #: The names in the suffix records, in order.
    suffix_names: list[str]
    #: Describes a record's place in the file.
    place: Callable[[int], str]

    def field(self, records: Indices, number: int = 0) -> Vector:
        return self.numbers[number:].take(self.starts.take(records))

    def refuse(self, records: Indices, bad: Mask, cause: str | Callable[[int], str]) -> None:
        """Raise for the first of `records` that is bad. A callable gets its index in them."""
        if np.count_nonzero(bad):  # on short arrays, several times faster than `any`
            index = int(bad.argmax())
            text = cause if isinstance(cause, str) else cause(index)
            raise NlError(f"{self.place(int(records[index]))}: {text}")

    def expect(self, records: Indices, counts: Any) -> None:
        """Check how many numbers the records have."""
        found = self.counts.take(records)

        def cause(index: int) -> str:
            wanted = np.broadcast_to(counts, found.shape)[index]
            return f"expected {wanted} number{'' if wanted == 1 else 's'}, not {found[index]}"

        self.refuse(records, found != counts, cause)

    def integers(self, records: Indices, number: int, limit: int, what: str) -> Indices:
        """Return a field that must be a whole number in range(limit)."""
        values = self.field(records, number)
        whole = values.astype(np.intp)
        bad = (whole != values) | (whole.view(np.uintp) >= limit)  # negatives wrap to the top
        self.refuse(records, bad, lambda k: f"{what} {values[k]:.12g} is out of range")
        return whole

    def finite(self, records: Indices, number: int, what: str) -> Vector:
        values = self.field(records, number)
        self.refuse(records, ~np.isfinite(values), f"{what} is not finite")
        return values
