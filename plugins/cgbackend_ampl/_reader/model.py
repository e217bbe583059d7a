"""A .nl file as a problem for the core."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from cgbackend.backend import Indices, Problem, Vector
from cgbackend_ampl._reader.contents import read_contents
from cgbackend_ampl._reader.errors import NlError
from cgbackend_ampl._reader.header import Header, read_header
from cgbackend_ampl._reader.segments import CONSTRAINTS, OBJECTIVES, VARIABLES
from cgbackend_casadi.terms import CompiledTerms, TooDeepError

MAX_FILE_BYTES = 2**30  # keeps every count within 32 bits


def _read_bytes(path: Path) -> bytes:
    size = path.stat().st_size
    if size <= MAX_FILE_BYTES:
        with path.open("rb") as file:
            data = file.read(size or MAX_FILE_BYTES + 1)  # a pipe has no size
        if len(data) <= MAX_FILE_BYTES:
            return data
    raise NlError(f"the file is larger than the limit of {MAX_FILE_BYTES} bytes")


def _printable(line: bytes) -> str:
    name = line.decode("utf-8-sig", errors="replace").strip()
    return name if name.isprintable() else "".join(c if c.isprintable() else "?" for c in name)


class _Names:
    """The lines of a .col or .row file, read when a message first needs one.

    A repeated name gets its line's number: x, x#2.
    """

    def __init__(self, path: Path, fallback: str) -> None:
        self._path, self._fallback = path, fallback

    @cached_property
    def _names(self) -> list[str]:
        try:
            names = list(map(_printable, _read_bytes(self._path).splitlines()))
        except OSError, NlError:
            return []
        taken, seen = set(names), {""}
        for index, name in enumerate(names):
            if name in seen and name:  # or a table by name would lose one of them
                while name in taken:
                    name += f"#{index + 1}"
                names[index] = name
                taken.add(name)
            seen.add(name)
        return names

    def __call__(self, index: int) -> str:
        name = self._names[index] if index < len(self._names) else ""
        return name or f"{self._fallback}[{index + 1}]"


@dataclass
class NlModel:
    """What `read_nl` returns. Variables and constraints are in the order of the file."""

    header: Header
    maximize: bool
    x0: Vector
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    #: The starting duals with AMPL's signs, if the file has any.
    duals: Vector | None
    #: Maps (0 for variables, 1 constraints, 2 objectives, 3 the problem; name) to indices, values.
    suffixes: dict[tuple[int, str], tuple[Indices, Vector]]
    #: The objective in use, counted from 1; 0 for none.
    objno: int
    variable_name: _Names
    row_name: _Names
    _compiled: CompiledTerms

    @property
    def sign(self) -> float:
        """The factor between the file's objective and the one that is minimised."""
        return -1.0 if self.maximize else 1.0

    def _scale(self, kind: int, count: int) -> Vector | None:
        if (kind, "scaling_factor") not in self.suffixes:
            return None
        indices, values = self.suffixes[kind, "scaling_factor"]
        scale = np.ones(count)
        # To AMPL, 0 is "not set". A sign changes no size.
        scale[indices] = np.where((values == 0) | np.isinf(values), 1.0, np.abs(values))
        return scale

    def problem(self) -> Problem:
        """Return the problem for one solve. If `maximize`, its objective is the negative."""
        header = self.header
        scales = self._scale(OBJECTIVES, header.objectives) if self.objno else None
        varies, limits = np.ones(header.variables, bool), (self.row_lower, self.row_upper)
        model, limited = self._compiled.simplified(self.x0, varies, limits)
        if not limited.all():  # every row of the file has its place in the answer
            model, _ = self._compiled.simplified(self.x0, varies)
        return Problem(
            model.bind(self.x0, np.arange(header.variables)),
            self.x0,
            self.lower,
            self.upper,
            np.where(limited, self.row_lower, -np.inf),
            np.where(limited, self.row_upper, np.inf),
            multipliers=None if self.duals is None else -self.sign * self.duals,
            maximize=self.maximize,
            variable_name=self.variable_name,
            row_name=self.row_name,
            objective_scale=1.0 if scales is None else float(scales[self.objno - 1]),
            variable_scale=self._scale(VARIABLES, header.variables),
            row_scale=self._scale(CONSTRAINTS, header.constraints),
        )


def _read(path: Path, objno: int | None, relax: bool) -> NlModel:
    data = _read_bytes(path)
    variable_name = _Names(path.with_suffix(".col"), "_svar")
    header = read_header(data, variable_name, relax)
    if objno is None:
        objno = min(header.objectives, 1)
    elif not 0 <= objno <= header.objectives:
        raise NlError(f"objno is {objno}, but must be from 0 to {header.objectives}")
    body = read_contents(data, header)
    del data
    objective = body.objectives[objno - 1] if objno else body.terms.forms(1)[0]
    maximize = objno > 0 and body.maximizes[objno - 1]
    return NlModel(
        header=header,
        maximize=maximize,
        x0=np.zeros(header.variables) if body.x0 is None else body.x0,
        lower=body.bounds[0],
        upper=body.bounds[1],
        row_lower=body.row_bounds[0],
        row_upper=body.row_bounds[1],
        duals=body.duals,
        suffixes=body.suffixes,
        objno=objno,
        variable_name=variable_name,
        row_name=_Names(path.with_suffix(".row"), "_scon"),
        _compiled=body.terms.compile(objective, body.rows, maximize=maximize),
    )


def read_nl(
    path: str | os.PathLike[str], *, objno: int | None = None, relax_integrality: bool = False
) -> NlModel:
    """Read a .nl file, in text or binary form.

    `objno` picks the objective, counted from 1, with 0 for none; the default is the first.
    Integer variables are refused, unless `relax_integrality` makes them continuous.
    Raises `NlError` for a damaged file or an unsupported model, and `OSError` as `open` does.
    """
    try:
        with np.errstate(all="ignore"):  # an infinite constant is for the solver to report
            return _read(Path(path), objno, relax_integrality)
    except (NlError, TooDeepError) as error:
        raise NlError(f"{os.fspath(path)}: {error}") from None
