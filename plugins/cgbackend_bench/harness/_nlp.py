"""A problem as a CasADi graph with its start and limits: what the judge and the peers read."""

import contextlib
import io
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import casadi
import numpy as np
from numpy.typing import ArrayLike

from cgbackend.backend import INFINITE_BOUND, Problem, Vector
from cgbackend_casadi import as_symbolic

_DEFAULTS = {"x0": 0.0, "p": 0.0, "lbx": -np.inf, "ubx": np.inf, "lbg": -np.inf, "ubg": np.inf}


class UnsupportedError(ValueError):
    """A solver or reader cannot take this kind of problem."""


def flat(values: ArrayLike) -> Vector:
    """Return a CasADi matrix or any array as a vector, in CasADi's column order."""
    dense = values.full() if isinstance(values, casadi.DM) else values
    return np.asarray(dense, dtype=float).ravel(order="F")


def last_line(error: BaseException) -> str:
    """Return the cause from a CasADi error, which puts a stack of C++ locations before it."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[-1].split(".cpp:")[-1].lstrip("0123456789: ")


def inputs_of(problem: Problem) -> dict[str, Vector]:
    """Return a problem's start and limits under the names of `nlpsol`."""
    free = np.full(problem.x0.size, np.inf)
    lbx = -free if problem.lower is None else problem.lower
    ubx = free if problem.upper is None else problem.upper
    rows = {"lbg": problem.row_lower, "ubg": problem.row_upper}
    return {"x0": problem.x0, "lbx": lbx, "ubx": ubx, **rows}


def _plain_nl(content: bytes) -> bytes:
    """Drop the comments and suffixes of a text .nl file, on which CasADi's reader stumbles."""
    *header, body = content.split(b"\n", 10)
    if not content.startswith(b"g") or int(header[1].split()[2]) > 1:
        raise UnsupportedError("CasADi is trusted only with text files of one objective at most")
    body = re.sub(rb"[ \t]*#.*|\r", b"", body)
    body = re.sub(rb"(?m)^S.*\n(?:[ \t]*\d.*\n)*", b"", body.rstrip() + b"\n")
    return b"\n".join([*header, body])


@contextlib.contextmanager
def plain_copy(path: Path) -> Iterator[Path]:
    """Yield a copy of a .nl file that suits CasADi's reader."""
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "model.nl")).write_bytes(_plain_nl(path.read_bytes()))
        yield copy


def import_nl(plain: Path) -> Any:
    """Read a plain copy into a `casadi.NlpBuilder`."""
    builder = casadi.NlpBuilder()
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            builder.import_nl(str(plain))
        except RuntimeError as error:
            raise UnsupportedError(f"CasADi cannot read the model: {last_line(error)}") from None
    return builder


@dataclass(frozen=True)
class Nlp:
    """Minimise f(x) subject to lbx <= x <= ubx and lbg <= g(x) <= ubg."""

    x: Any
    f: Any
    g: Any
    x0: Vector
    lbx: Vector
    ubx: Vector
    lbg: Vector
    ubg: Vector

    @classmethod
    def build(cls, problem: Any, **inputs: ArrayLike) -> Self:
        """Take a problem as `casadi.nlpsol` does, and the inputs of a call: x0, p, lbx, ..."""
        if unknown := sorted(set(inputs) - set(_DEFAULTS)):
            raise ValueError(f"unknown input {unknown[0]!r}: use {', '.join(_DEFAULTS)}")
        x, p, f, g = map(casadi.vec, as_symbolic(problem))

        def vector(name: str, size: int) -> Vector:
            values = flat(inputs.get(name, _DEFAULTS[name]))
            if values.size not in (1, size):
                raise ValueError(f"{name} has {values.size} entries, and should have {size}")
            return np.broadcast_to(values, size).copy()

        def limits(name: str, size: int) -> Vector:
            pair = np.array([vector(f"lb{name}", size), vector(f"ub{name}", size)])
            counts = (abs(pair) < INFINITE_BOUND) | (pair[0] == pair[1])
            return np.where(counts, pair, np.copysign(np.inf, pair))

        n, m = x.numel(), g.numel()
        if p.numel():
            f, g = casadi.substitute([f, g], [p], [type(x)(casadi.DM(vector("p", p.numel())))])
        ends = *limits("x", n), *limits("g", m)
        return cls(x, casadi.densify(f), casadi.densify(g), vector("x0", n), *ends)

    @classmethod
    def of_builder(cls, builder: Any, **inputs: ArrayLike) -> Self:
        """Take a `casadi.NlpBuilder`, with its own start and limits unless others are given."""
        own = {"x0": builder.x_init, "lbx": builder.x_lb, "ubx": builder.x_ub}
        own |= {"lbg": builder.g_lb, "ubg": builder.g_ub}
        return cls.build(builder, **(own | inputs)).expanded()

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a .nl file with CasADi's reader, not ours. A maximised objective is negated."""
        with plain_copy(path) as copy:
            return cls.of_builder(import_nl(copy))

    def expanded(self) -> Self:
        """Return the same problem in SX, which suits a graph of scalar operations."""
        x = casadi.SX.sym("x", self.x.numel())
        f, g = casadi.Function("nlp", [self.x], [self.f, self.g]).expand()(x)
        return replace(self, x=x, f=f, g=g)

    @property
    def graph(self) -> dict[str, Any]:
        return {"x": self.x, "f": self.f, "g": self.g}

    @property
    def inputs(self) -> dict[str, Vector]:
        return {name: getattr(self, name) for name in _DEFAULTS if name != "p"}

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lbx).any() or np.isfinite(self.ubx).any())

    def hessian(self) -> Any:
        """Build the upper triangle of the Lagrangian's Hessian, as `nlpsol`'s hess_lag."""
        symbol = type(self.x).sym
        weight, multipliers = symbol("weight"), symbol("multipliers", self.lbg.size)
        lagrangian = weight * self.f + casadi.dot(multipliers, self.g)
        triangle = casadi.triu(casadi.hessian(lagrangian, self.x)[0])
        inputs = [self.x, symbol("p", 0), weight, multipliers]
        return casadi.Function("hess_lag", inputs, [triangle])
