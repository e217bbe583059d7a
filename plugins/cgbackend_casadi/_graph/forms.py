"""Every form of problem that `casadi.nlpsol` accepts, reduced to four expressions."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi

from cgbackend_casadi._graph.buffers import Expression


class SetupError(RuntimeError, ValueError):
    """A bad problem or option: a RuntimeError as in CasADi, a ValueError as in cgbackend."""


class Symbolic(NamedTuple):
    """All SX or all MX. x and g are dense vectors, f is a dense scalar, and p is any shape."""

    x: Expression
    p: Expression
    f: Expression
    g: Expression


def as_symbolic(problem: Any) -> Symbolic:
    """Take a dict, a Function, an NlpBuilder, an Importer, or the path of C code or a library."""
    if isinstance(problem, casadi.NlpBuilder):
        problem = {"x": casadi.vcat(problem.x), "f": problem.f, "g": casadi.vcat(problem.g)}
    elif isinstance(problem, casadi.Function):
        problem = _of_function(problem)
    elif (library := as_library(problem)) is not None:
        problem = _of_function(casadi.external("nlp", library))
    elif not isinstance(problem, Mapping):
        raise SetupError(
            "The problem must be a dict with the keys x, p, f and g, a Function, an NlpBuilder or "
            f"a compiled library, not {type(problem).__name__}. For an Opti, use solve_opti."
        )
    return _checked(**_of_one_kind(problem))


def as_library(problem: Any) -> casadi.Importer | None:
    """Load the problem's compiled code, if it is of that form."""
    if isinstance(problem, casadi.Importer):
        return problem
    if not isinstance(problem, str | os.PathLike):
        return None
    path = os.fspath(problem)
    if path.endswith(".nl"):
        raise SetupError(f"{path} is not a compiled library. Read it with NlpBuilder.import_nl.")
    return casadi.Importer(path, "shell" if path.endswith(".c") else "dll")


def _of_function(function: casadi.Function) -> dict[str, Expression]:
    inputs, outputs = function.name_in(), function.name_out()
    if "x" not in inputs or not {*inputs} <= {"x", "p"} or not {*outputs} <= {"f", "g"}:
        raise SetupError(
            "A Function as the problem must name its inputs x and p and its outputs f and g, "
            f"but {function.name()} maps {inputs} to {outputs}."
        )
    symbols = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    inline = function.is_a("SXFunction") or function.is_a("MXFunction")
    results = function.call(symbols, inline, False)
    return dict(zip(inputs + outputs, symbols + results, strict=True))


def _of_one_kind(problem: Mapping[str, Any]) -> dict[str, Expression]:
    for key in problem:
        if key not in Symbolic._fields:
            raise SetupError(f"No such field in the problem: {key!r}. Use x, p, f and g.")
    # The structures of casadi.tools hold their expression in `cat`.
    parts = {key: getattr(value, "cat", value) for key, value in problem.items()}
    kinds = {type(value) for value in parts.values()} & {casadi.SX, casadi.MX}
    if len(kinds) != 1:
        raise SetupError("The problem's expressions must be symbolic, and all SX or all MX.")
    (kind,) = kinds
    converted = {}
    for key in Symbolic._fields:
        value = parts.get(key, kind())
        try:
            converted[key] = value if isinstance(value, kind) else kind(value)
        except NotImplementedError:
            raise SetupError(
                f"The problem's {key} must be one {kind.__name__} expression, not "
                f"{type(value).__name__}. Join a list of them with casadi.vertcat(*items)."
            ) from None
    return converted


def _checked(x: Expression, p: Expression, f: Expression, g: Expression) -> Symbolic:
    kind = type(x)
    x, g = (kind(0, 1) if part.is_empty() else part for part in (x, g))
    f = kind(0) if f.is_empty() else f
    for key, part in (("x", x), ("g", g)):
        if not (part.is_dense() and part.is_vector()):
            raise SetupError(f"Expected a dense vector {key!r}, but got {part.dim(True)}.")
    if not (f.is_dense() and f.is_scalar()):
        raise SetupError(f"Expected a dense scalar 'f', but got {f.dim(True)}.")
    for key, part in (("x", x), ("p", p)):
        if not part.is_valid_input():
            raise SetupError(f"The problem's {key} must be purely symbolic, not an expression.")
    return Symbolic(x, p, f, g)
