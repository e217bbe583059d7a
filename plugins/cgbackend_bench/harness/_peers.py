"""The other solvers. Each is set so that its success means the judge's tolerance, where it can."""

import functools
import importlib.util
import math
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.optimize

from cgbackend.backend import Vector
from cgbackend_bench.harness._attempt import Answer, Attempt, call_nlpsol
from cgbackend_bench.harness._callbacks import counted_oracle, functions_oracle
from cgbackend_bench.harness._judge import TOLERANCE
from cgbackend_bench.harness._nlp import UnsupportedError, flat, import_nl, plain_copy

_NO_LIMIT = 2**31 - 1  # only the time limit ends a run
_QUIET = {"print_time": False, "show_eval_warnings": False}


def ipopt_options(tol: float | None, time_limit: float) -> dict[str, Any]:
    """Ask Ipopt for unscaled residuals within `tol`: its own `tol` is on the scaled problem."""
    names = ("tol", "dual_inf_tol", "constr_viol_tol", "compl_inf_tol")
    options: dict[str, Any] = {} if tol is None else dict.fromkeys(names, tol)
    if math.isfinite(time_limit):
        options["max_wall_time"] = float(time_limit)
    return options


def _quiet_ipopt(attempt: Attempt) -> dict[str, Any]:
    options = ipopt_options(attempt.tol, attempt.time_limit)
    return {"print_level": 0, "sb": "yes", **options, **attempt.options}


def _exact_hessian(options: dict[str, Any]) -> bool:
    return bool(options.get("hessian_approximation", "exact") == "exact")


def _ipopt_reading(attempt: Attempt) -> Answer:
    """Read the file and solve it. Making the copy that CasADi can read is not timed."""
    if attempt.subject.path is None:
        raise UnsupportedError("via=file needs a .nl file")
    settings = {"ipopt": _quiet_ipopt(attempt), "expand": True, **_QUIET}
    with plain_copy(attempt.subject.path) as copy:
        started = time.perf_counter()
        builder = import_nl(copy)
        graph = {"x": casadi.vcat(builder.x), "f": builder.f, "g": casadi.vcat(builder.g)}
        answer = call_nlpsol(casadi.nlpsol("ipopt", "ipopt", graph, settings), attempt)
        return answer._replace(seconds=time.perf_counter() - started)


def _casadi_ipopt(attempt: Attempt) -> Answer:
    if attempt.via == "file":
        return _ipopt_reading(attempt)
    subject, options = attempt.subject, _quiet_ipopt(attempt)
    derivatives: dict[str, Any] = {}
    if attempt.via == "callable":
        attempt.refuse_limits(bounds=False)
        graph, derivatives = counted_oracle(attempt.counter, subject.variables)
        if _exact_hessian(options):
            derivatives["hess_lag"] = subject.nlp.hessian()
    elif subject.independent:
        graph = subject.nlp.graph
    else:
        graph, derivatives = functions_oracle(subject.problem)
        if "hess_lag" not in derivatives:
            options["hessian_approximation"] = "limited-memory"
    settings = {"ipopt": options, **_QUIET}
    return call_nlpsol(casadi.nlpsol("ipopt", "ipopt", graph, settings | derivatives), attempt)


def _cyipopt(attempt: Attempt, **defaults: str) -> Answer:
    import cyipopt

    nlp, options = attempt.subject.nlp, defaults | _quiet_ipopt(attempt)
    rows = casadi.Function("rows", [nlp.x], [nlp.g])
    jacobian = casadi.Function("jacobian", [nlp.x], [casadi.jacobian(nlp.g, nlp.x)])
    iterations = [0]

    def pattern(function: Any) -> list[Any]:
        return [np.array(part, dtype=int) for part in function.sparsity_out(0).get_triplet()]

    def entries(function: Any, *arguments: Any) -> Vector:
        return flat(function(*arguments).nz[:]) if function.nnz_out(0) else np.empty(0)

    model = SimpleNamespace(
        objective=attempt.counter.value,
        gradient=attempt.counter.gradient,
        constraints=lambda x: flat(rows(x)),
        jacobian=functools.partial(entries, jacobian),
        jacobianstructure=lambda: pattern(jacobian),
        intermediate=lambda _, count, *rest: iterations.append(count),
    )
    if _exact_hessian(options):
        hessian = nlp.hessian()
        model.hessian = lambda x, multipliers, weight: entries(hessian, x, [], weight, multipliers)
        model.hessianstructure = lambda: pattern(hessian)[::-1]  # it wants the lower triangle
    problem = cyipopt.Problem(nlp.x0.size, nlp.lbg.size, model, nlp.lbx, nlp.ubx, nlp.lbg, nlp.ubg)
    for name, value in options.items():
        problem.add_option(name, value)
    x, info = problem.solve(nlp.x0.copy())
    status, message = info["status"], info["status_msg"].decode()
    return Answer(f"code {status}", status in (0, 1), x, info["mult_g"], iterations[-1], message)


def _numbered(result: Any) -> Answer:
    status = f"code {result.status}"
    return Answer(status, bool(result.success), result.x, None, int(result.nit), result.message)


def _scipy(attempt: Attempt, method: str, **defaults: float) -> Answer:
    attempt.refuse_limits(bounds=method == "CG")
    nlp, counter = attempt.subject.nlp, attempt.counter
    counter.deadline = time.perf_counter() + attempt.time_limit
    options = {"gtol": attempt.tol or TOLERANCE, "maxiter": _NO_LIMIT, **defaults}
    result = scipy.optimize.minimize(
        counter.both,
        nlp.x0.copy(),
        jac=True,
        method=method,
        bounds=scipy.optimize.Bounds(nlp.lbx, nlp.ubx) if nlp.bounded else None,
        options=options | dict(attempt.options),
    )
    return _numbered(result)


def _cg_descent(attempt: Attempt) -> Answer:
    import pycgdescent

    attempt.refuse_limits(bounds=True)
    counter = attempt.counter
    counter.deadline = time.perf_counter() + attempt.time_limit

    def gradient(out: Vector, x: Vector) -> None:
        counter.gradient_into(out, x)

    result = pycgdescent.minimize(
        counter.value,
        attempt.subject.nlp.x0.copy(),
        jac=gradient,
        funjac=counter.both_into,
        tol=attempt.tol or TOLERANCE,
        options={"PrintLevel": 0, **attempt.options},
    )
    return _numbered(result)


class Peer(NamedTuple):
    """Another project's solver: how to run it, and how to install it."""

    description: str
    solve: Callable[[Attempt], Answer]
    package: str = "scipy"
    install: str = ""
    #: The ways to reach it. The first is the default for a collection, the last for a file.
    ways: tuple[str, ...] = ("callable",)

    @property
    def available(self) -> bool:
        return importlib.util.find_spec(self.package) is not None


_CYIPOPT = "pip install cyipopt (it compiles against Ipopt; see docs/bench.md)"

PEERS = {
    "ipopt": Peer(
        "Ipopt in CasADi's wheel", _casadi_ipopt, "casadi", ways=("callable", "file", "nlpsol")
    ),
    "cyipopt": Peer("Ipopt through cyipopt, exact Hessian", _cyipopt, "cyipopt", _CYIPOPT),
    "cyipopt_lbfgs": Peer(
        "Ipopt through cyipopt, limited-memory Hessian",
        functools.partial(_cyipopt, hessian_approximation="limited-memory"),
        "cyipopt",
        _CYIPOPT,
    ),
    "scipy_cg": Peer("scipy's CG", functools.partial(_scipy, method="CG")),
    "scipy_lbfgsb": Peer(
        "scipy's L-BFGS-B", functools.partial(_scipy, method="L-BFGS-B", ftol=0, maxfun=_NO_LIMIT)
    ),
    "cg_descent": Peer("CG_DESCENT", _cg_descent, "pycgdescent", "pip install pycgdescent"),
}
