"""Split the text form into records with numpy, without a Python step for each line."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cgbackend.backend import Indices, Mask, Vector
from cgbackend_ampl._reader.errors import NlError
from cgbackend_ampl._reader.header import Header
from cgbackend_ampl._reader.records import Records, quoted
from cgbackend_casadi.terms import expand

_COMMENT = re.compile(rb"#[^\n]*")
_INDENT = re.compile(rb"\n[ \t]+")
_SUFFIX = re.compile(rb"(\nS[ \t]*\S+[ \t]+\S+)([^\n]*)")
_CHUNK = 1 << 18  # bytes at a time, so that the work arrays stay in the cache
_PADDING = b" " * 8


def _each_byte(value: int) -> np.uint64:
    return np.uint64(value * 0x0101010101010101)


def _short_integers(
    text: NDArray[np.uint8], starts: Indices, sizes: Indices
) -> tuple[Vector, Mask]:
    """Convert the words of up to eight digits, each as one 64-bit integer; mark the others."""
    windows = np.ndarray(text.size - 7, "<u8", text.data, strides=1)
    digits = windows[starts] ^ _each_byte(ord("0"))
    digits <<= (64 - 8 * np.minimum(sizes, 8)).astype(np.uint64)
    others = ((digits + _each_byte(0x7F - 9)) | digits) & _each_byte(0x80) != 0
    # Neighbouring digits join into pairs, pairs into fours, and fours into the number.
    for width, mask in ((1, 0x00FF00FF00FF00FF), (2, 0x0000FFFF0000FFFF), (4, 0xFFFFFFFF)):
        digits *= np.uint64((10**width << 8 * width) + 1)
        digits >>= np.uint64(8 * width)
        digits &= np.uint64(mask)
    return digits.view(np.int64).astype(float), others | (sizes > 8)


def _number(word: bytes) -> float:
    with suppress(ValueError):
        if b"_" not in word:
            return float(word)
    return np.nan


def _floats(text: NDArray[np.uint8], starts: Indices, sizes: Indices) -> Vector:
    """Convert words of any form, with NaN for those that are not numbers."""
    spaced = text.take(expand(starts, sizes + 1))
    spaced[np.cumsum(sizes + 1) - 1] = ord(" ")
    joined = spaced.tobytes()
    with suppress(ValueError):
        if b"_" not in joined:
            return np.fromiter(map(float, joined.split()), float, starts.size)
    return np.fromiter(map(_number, joined.split()), float, starts.size)


def _split(chunk: bytes, line: int) -> tuple[NDArray[Any], ...]:
    """Return the keys, the counts of numbers and the numbers of whole lines.

    The chunk begins and ends with a newline; its first line has the number `line`.
    """
    text = np.frombuffer(chunk + _PADDING, np.uint8)
    breaks = np.flatnonzero(text == ord("\n"))
    keys = text.take(breaks[:-1] + 1)
    lettered = keys >= ord("A")
    keys *= lettered
    inside = (text != ord(" ")) & (text - np.uint8(9) > 4)  # 9 to 13 are the other white space
    inside[breaks[:-1] + 1] &= ~lettered
    edges = np.flatnonzero(inside[1:] != inside[:-1])
    starts, sizes = edges[::2] + 1, edges[1::2] - edges[::2]
    numbers, others = _short_integers(text, starts, sizes)
    numbers[others] = _floats(text, starts[others], sizes[others])
    if (bad := np.isnan(numbers)).any():
        start, size = starts[bad][0], sizes[bad][0]
        line += int(np.searchsorted(breaks, start)) - 1
        raise NlError(f"line {line}: expected a number, not {quoted(chunk[start : start + size])}")
    marks = np.zeros(text.size, np.uint8)
    marks[starts], marks[breaks] = 1, 2
    counts = np.diff(np.flatnonzero(marks[marks != 0] == 2)) - 1
    return keys, counts.astype(np.int32), numbers


def read_text(data: bytes, header: Header) -> Records:
    body = b"\n" + data[header.size :]
    if b"\r" in body:
        body = body.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"#" in body:
        body = _COMMENT.sub(b" ", body)
    last_line = body[body.rfind(b"\n") + 1 :]
    if last_line.strip() and not last_line[-1:].isspace():  # its number may have lost digits
        line = header.lines + body.count(b"\n")
        cause = "the last line has no line ending, so the file may be truncated"
        raise NlError(f"line {line}: {cause}; if it is whole, add one")
    body += b"\n"
    if b"\n " in body or b"\t" in body:
        body = _INDENT.sub(b"\n", body)
    names = []
    if b"S" in body:
        names = [name.strip().decode(errors="replace") for _, name in _SUFFIX.findall(body)]
        body = _SUFFIX.sub(rb"\1", body)

    parts, start, line = [], 0, header.lines + 1
    while start < len(body) - 1:
        stop = body.index(b"\n", min(start + _CHUNK, len(body) - 1))
        parts.append(_split(body[start : stop + 1], line))
        start, line = stop, line + parts[-1][0].size
    keys, counts, numbers = zip(*parts, strict=True)
    all_keys, all_counts = np.concatenate(keys), np.concatenate(counts)
    filled = (all_keys != 0) | (all_counts != 0)
    all_counts = all_counts[filled]
    return Records(
        all_keys[filled],
        all_counts,
        np.cumsum(all_counts, dtype=np.int32) - all_counts,
        np.concatenate([*numbers, np.zeros(3)]),
        names,
        lambda record: f"line {header.lines + 1 + np.flatnonzero(filled)[record]}",
    )
