"""The ten lines of text that open a .nl file, and the models that they rule out."""

import codecs
import re
from collections.abc import Callable
from dataclasses import dataclass

from cgbackend_ampl._reader.errors import NlError
from cgbackend_ampl._reader.records import quoted

HEADER_LINES = 10

_LINE = re.compile(rb"([^\r\n]*)(?:\r\n?|\n)")
_REQUIRED_COUNTS = (3, 2, 2, 2, 2, 2, 2, 2, 5)  # on lines 2 to 10; older writers omit the rest
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}


@dataclass(frozen=True)
class Header:
    """The counts and flags that the header declares."""

    #: In bytes and in lines, with any comments.
    size: int
    lines: int
    #: The prefix for `struct` in a binary file, and None in a text file.
    byte_order: str | None
    #: AMPL's options and its tolerance for bounds, which the .sol file must repeat.
    options: tuple[int, ...]
    bound_tolerance: float | None
    variables: int
    constraints: int
    objectives: int
    defined_variables: int
    jacobian_entries: int
    gradient_entries: int


def _split(data: bytes) -> tuple[list[tuple[int, list[bytes]]], int]:
    """Return the number and the words of each header line, and where the body begins."""
    if not data:
        raise NlError("line 1: the file is empty")
    end = len(codecs.BOM_UTF8) if data.startswith(codecs.BOM_UTF8) else 0
    lines: list[tuple[int, list[bytes]]] = []
    number = 0
    while len(lines) < HEADER_LINES:
        number += 1
        if not lines and data[end : end + 1] not in b"gb# \t\r\n":
            raise NlError(f"line {number}: not a .nl file, which begins with 'g' or 'b'")
        match = _LINE.match(data, end)
        if match is None:
            raise NlError(f"line {number}: the file ends inside its header")
        end = match.end()
        if words := match[1].partition(b"#")[0].split(maxsplit=32):
            lines.append((number, words))
    return lines, end


def _counts(line: int, words: list[bytes], required: int) -> list[int]:
    for word in words:
        if not word.isdigit() or len(word) > 18:
            raise NlError(f"line {line}: expected a count in the header, not {quoted(word)}")
    if len(words) < required:
        raise NlError(f"line {line}: expected {required} or more counts in the header")
    return [*map(int, words), 0, 0, 0, 0]


def _options(line: int, words: list[bytes]) -> tuple[tuple[int, ...], float | None]:
    if words[0][:1] not in (b"g", b"b"):
        raise NlError(f"line {line}: not a .nl file, which begins with 'g' or 'b'")
    count, *rest = b" ".join(words)[1:].split() or [b"0"]
    try:
        options = tuple(int(rest[k]) for k in range(int(count)))
        return options, float(rest[len(options)]) if options[1:2] == (3,) else None
    except ValueError, IndexError:
        raise NlError(f"line {line}: not a .nl file, or its options are damaged") from None


def _first_integer(variables: int, nonlinear: list[int], discrete: list[int]) -> int:
    """Integer variables come last in each of the blocks by which variables are ordered."""
    in_constraints, in_objectives, in_both = nonlinear[:3]
    ends = in_both, in_constraints, in_objectives, variables
    sizes = *discrete[2:5], discrete[0] + discrete[1]
    return next(max(end - size, 0) for end, size in zip(ends, sizes, strict=True) if size)


def read_header(data: bytes, variable_name: Callable[[int], str], relax: bool) -> Header:
    lines, size = _split(data)
    options, tolerance = _options(*lines[0])
    sizes, rows, _, nonlinear, extras, discrete, entries, _, shared = (
        _counts(*line, required) for line, required in zip(lines[1:], _REQUIRED_COUNTS, strict=True)
    )

    def refusal(index: int, cause: str) -> NlError:
        return NlError(f"line {lines[index][0]}: {cause}")

    if sizes[5]:
        raise refusal(1, "logical constraints are not supported")
    if rows[2] or rows[3]:
        raise refusal(2, "complementarity constraints are not supported")
    if extras[1]:
        raise refusal(5, "imported functions are not supported")
    if (integers := sum(discrete[:5])) and not relax:
        name = variable_name(_first_integer(sizes[0], nonlinear, discrete))
        cause = f"integer variables are not supported, and the model has {integers}, such as {name}"
        raise refusal(6, f"{cause}; set relax_integrality to treat them as continuous")
    binary = lines[0][1][0].startswith(b"b")
    if binary and extras[2] not in _BYTE_ORDERS:
        raise refusal(5, "the binary numbers are not in IEEE format")
    # Each of these takes at least a byte, so nothing is allocated on the header's word alone.
    for index, count, what in (
        (1, sizes[0], "variables"),
        (1, sizes[1], "constraints"),
        (1, sizes[2], "objectives"),
        (7, entries[0] + entries[1], "nonzeros"),
        (9, sum(shared[:5]), "defined variables"),
    ):
        if count > len(data) - size:
            cause = f"the header promises {count} {what}, more than the file holds"
            raise refusal(index, f"{cause}; it is truncated or damaged")
    return Header(
        size=size,
        lines=lines[-1][0],
        byte_order=_BYTE_ORDERS[extras[2]] if binary else None,
        options=options,
        bound_tolerance=tolerance,
        variables=sizes[0],
        constraints=sizes[1],
        objectives=sizes[2],
        defined_variables=sum(shared[:5]),
        jacobian_entries=entries[0],
        gradient_entries=entries[1],
    )
