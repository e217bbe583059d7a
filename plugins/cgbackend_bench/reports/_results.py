"""The benchmark's CSV: one line for each run, appended as it ends."""

import csv
import io
import math
import os
import re
import typing
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from urllib.parse import quote, unquote

import webencodings

from cgbackend.helpers import write_atomically
from cgbackend_bench.harness._judge import Outcome

FORMAT = 2


@dataclass(frozen=True)
class Row:
    """One run. docs/bench.md describes the columns."""

    collection: str
    problem: str
    size: int | None
    solver: str
    options: str
    tol: float
    time_limit: float
    status: str = ""
    claimed: bool = False
    verdict: Outcome = Outcome.FAILED
    variables: int | None = None
    constraints: int | None = None
    objective: float | None = None
    maximize: bool = False
    relaxed: bool = False
    stationarity: float | None = None
    feasibility: float | None = None
    complementarity: float | None = None
    iterations: int | None = None
    evaluations: int | None = None
    nf: int | None = None
    ng: int | None = None
    time: float | None = None
    function_time: float | None = None
    judged_by: str = ""
    message: str = ""
    rule_steps: int | None = None
    psnr: float | None = None
    content: str = ""

    @property
    def case(self) -> tuple[str, str, int | None]:
        return self.collection, self.problem, self.size

    @property
    def key(self) -> tuple[object, ...]:
        """What was asked. A run is repeated only if this differs."""
        return *self.case, self.solver, self.options, self.tol, self.time_limit, self.content

    @property
    def name(self) -> str:
        return self.problem if self.size is None else f"{self.problem} ({self.size})"

    @property
    def solved(self) -> bool:
        return self.verdict == Outcome.SOLVED

    @property
    def rounding_limited(self) -> bool:
        return self.verdict == Outcome.ROUNDING

    @property
    def false_success(self) -> bool:
        return self.claimed and self.verdict == Outcome.FAILED

    @property
    def cost(self) -> int | None:
        """NF + 5 NG: Liu and Wang 2011, (4.2)."""
        return None if self.nf is None or self.ng is None else self.nf + 5 * self.ng

    @property
    def total(self) -> int | None:
        """NF + NG: Li and Yuan's T."""
        return None if self.nf is None or self.ng is None else self.nf + self.ng


_COLUMNS = ["format", *(field.name for field in fields(Row))]
_FORMATS = {1: _COLUMNS[: _COLUMNS.index("message") + 1], FORMAT: _COLUMNS}
_TYPES = typing.get_type_hints(Row)


def read_rows(path: Path) -> list[Row]:
    """Read a results file of any format so far, even if a spreadsheet has saved it again.

    A last line that was cut short is left out.
    """
    lines = list(enumerate(re.split(r"\r\n?|\n", _read_text(path)), start=1))
    if len(lines) > 1 and re.fullmatch('"?sep=."?', lines[0][1]):  # Excel's hint
        del lines[0]
    header = lines[0][1][:10_000]
    separator = max(",;\t", key=header.count)

    def split(line: str, strict: bool = True) -> list[str]:
        return next(
            csv.reader([line], delimiter=separator, skipinitialspace=True, strict=strict), []
        )

    names = [name.strip().lower() for name in split(header, strict=False)]
    version = _format_of([name for name in names if name], path)
    rows = []
    for number, line in lines[1:]:
        # Our own lines end in a quote and a newline. A spreadsheet's last one may have neither.
        maybe_torn = number == lines[-1][0] and header.endswith('"')
        if not line.strip(separator + ' "') or (maybe_torn and not line.endswith('"')):
            continue
        try:
            if len(cells := split(line)) != len(names):
                raise ValueError(f"it has {len(cells)} cells, not {len(names)}")
            if any(cell and not name for name, cell in zip(names, cells, strict=True)):
                raise ValueError("it has a cell in a column without a name")
            named = {name: cell for name, cell in zip(names, cells, strict=True) if name}
            rows.append(_row(named, version, separator))
        except (ValueError, csv.Error) as error:
            if not maybe_torn:
                raise ValueError(f"{path}, line {number}: {error}") from None
    return rows


def _read_text(path: Path) -> str:
    try:  # incremental, since a truncated last line may end inside a character
        return str(webencodings.IncrementalDecoder("utf-8", "strict").decode(path.read_bytes()))
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 text: save it again as CSV in UTF-8") from None


def _format_of(columns: list[str], path: Path) -> int:
    for version, wanted in _FORMATS.items():
        if sorted(columns) == sorted(wanted):
            return version
    if "format" not in columns:
        cause = "its first line names no column format"
        raise ValueError(f"{path} is not a results file, as {cause}: choose another folder")
    wanted = _COLUMNS if set(columns) & set(_COLUMNS) - set(_FORMATS[1]) else _FORMATS[1]
    if missing := [name for name in wanted if name not in columns]:
        raise ValueError(f"{path} lacks the column {missing[0]}, which a results file needs")
    extra = next(name for name in columns if name not in wanted or columns.count(name) > 1)
    raise ValueError(f"{path} has a column {extra!r} too many for format {FORMAT}: remove it")


def _row(cells: dict[str, str], version: int, separator: str) -> Row:
    if (found := cells.pop("format")) not in (str(version), f"{version}.0"):
        raise ValueError(f"its format is {found}, but the header is that of format {version}")
    values = {}
    for name, cell in cells.items():
        try:
            values[name] = _parse(cell, _TYPES[name], decimal_comma=separator != ",")
        except ValueError:
            raise ValueError(f"{cell!r} is no value of the column {name}") from None
    return Row(**values)


class Results:
    """A results file that is open for more rows. It is not changed until the first is added."""

    def __init__(self, path: Path, fresh: bool = False) -> None:
        self._path = path
        if fresh or not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, _line(_COLUMNS))
        self._found: list[Row] | None = read_rows(path)
        self.rows = {row.key: row for row in self._found}

    def add(self, row: Row) -> None:
        if self._found is not None:  # it may be torn, of an older format, or a spreadsheet's
            self._write(self._found)
        _append_line(self._path, _row_line(row))
        self.rows[row.key] = row

    def keep(self, wanted: Callable[[Row], bool]) -> None:
        """Discard the other rows, in the file too."""
        self.rows = {key: row for key, row in self.rows.items() if wanted(row)}
        self._write(self.rows.values())

    def _write(self, rows: Iterable[Row]) -> None:
        write_atomically(self._path, "".join([_line(_COLUMNS), *map(_row_line, rows)]))
        self._found = None


def _row_line(row: Row) -> str:
    return _line([FORMAT, *map(_cell, astuple(row))])


def _append_line(path: Path, line: str) -> None:
    """Add a line to a file. If that fails, take back the part that was written."""
    size = path.stat().st_size
    try:
        with path.open("ab") as file:
            file.write(line.encode(errors="backslashreplace"))
    except BaseException as error:
        os.truncate(path, size)
        if isinstance(error, OSError):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise


def _line(cells: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerow(cells)
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, str):
        # One row stays on one line, and a spreadsheet takes no name for a formula.
        text = re.sub(r"[\x00-\x1f%]", lambda match: quote(match[0]), value)
        return "'" + text if text.lstrip().startswith(tuple("=+-@'")) else text
    if isinstance(value, float):
        return None if math.isnan(value) else float(value)
    return int(value) if isinstance(value, bool) else value


def _parse(cell: str, kind: typing.Any, decimal_comma: bool) -> typing.Any:
    if kind is str:
        return unquote(cell.removeprefix("'"))
    if kind is Outcome:
        return Outcome(cell)
    if optional := typing.get_args(kind):
        return _parse(cell, optional[0], decimal_comma) if cell else None
    if kind is not float and re.search(r"[.,]\d{3}$", cell):
        raise ValueError  # 1.000 may be one or a thousand
    number = float(cell.replace(",", ".") if decimal_comma else cell)
    if kind is not float and not number.is_integer():
        raise ValueError
    return kind(number)
