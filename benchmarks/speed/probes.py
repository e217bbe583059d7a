"""Single measurements for the speed benchmark. Each runs in a worker process."""

import contextlib
import gc
import inspect
import math
import threading
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import cgbackend
from cgbackend.backend import Vector
from cgbackend_ampl import read_nl
from cgbackend_bench.harness import TOLERANCE, enforce_time_limit, load_module
from cgbackend_pyomo import read_model

METHOD = "ntt_prp"
Figures = dict[str, Any]


class Recipe(NamedTuple):
    """How a worker builds a Pyomo model."""

    #: The name of a module, or the path of a Python file.
    module: str
    function: str
    #: The model gets about this many times its usual number of terms.
    scale: float = 1.0
    #: The function's argument, if it reads a file.
    file: str | None = None


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def _megabytes(process: Path, field: str) -> float:
    lines = (process / "status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024e-6


def _descendants(process: Path) -> Iterator[Path]:
    for listing in process.glob("task/*/children"):
        for pid in listing.read_text().split():
            yield (child := Path("/proc", pid))
            yield from _descendants(child)


@contextlib.contextmanager
def _peak_memory(figures: Figures) -> Iterator[None]:
    """Record the most resident memory that the block adds, child processes included (Linux)."""
    own = Path("/proc/self")
    try:
        (own / "clear_refs").write_text("5")  # resets the high-water mark
        peak = baseline = _megabytes(own, "VmRSS")
    except OSError:
        yield
        return
    command, done = (own / "cmdline").read_bytes(), threading.Event()
    earlier = set(_descendants(own))

    def sample() -> None:
        nonlocal peak
        while not done.wait(0.05):
            with contextlib.suppress(OSError):  # a child may end under our eyes
                children = set(_descendants(own)) - earlier
                # Until it has called exec, a child only shows our own pages again.
                others = [p for p in children if (p / "cmdline").read_bytes() != command]
                held = sum(_megabytes(child, "VmHWM") for child in others)
                peak = max(peak, _megabytes(own, "VmRSS") + held)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield
    finally:
        done.set()
        sampler.join()
    figures["memory"] = max(peak, _megabytes(own, "VmHWM")) - baseline


def _roots(model: Any) -> list[Any]:
    objectives = model.component_data_objects(pyo.Objective, active=True)
    constraints = model.component_data_objects(pyo.Constraint, active=True)
    return [*(objective.expr for objective in objectives), *(row.body for row in constraints)]


def visit(roots: list[Any]) -> int:
    """Touch every node and do nothing else: the floor under any translation. Return the count."""
    level, count = roots, 0
    while level:
        count += len(level)
        inner = {kind for kind in set(map(type, level)) if hasattr(kind, "args")}
        level = [operand for node in level if type(node) in inner for operand in node.args]
    return count


def _build(recipe: Recipe) -> Any:
    function, scale = getattr(load_module(recipe.module), recipe.function), recipe.scale
    if recipe.file is not None:
        return function(recipe.file)
    if scale == 1:
        return function()
    usual = next(iter(inspect.signature(function).parameters.values())).default
    # The terms grow with the size or with its square: two small models tell which.
    trial = 2 * math.isqrt(usual)
    small, large = (visit(_roots(function(size))) for size in (trial, 2 * trial))
    power = max(1, round(math.log2(large / small)))
    return function(max(2, 2 * round(usual * scale ** (1 / power) / 2)))


def _warm_solver(name: str) -> Any:
    """Return a Pyomo solver that has already loaded its code."""
    if name == "pounce":
        import pyomo_pounce  # noqa: F401
    solver = pyo.SolverFactory(name)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.0)
    model.f = pyo.Objective(expr=(model.x - 1) ** 2)
    solver.solve(model)
    return solver


def _violation(model: Any) -> float:
    """Return the worst violation of a limit, relative to that limit's size if above 1."""
    worst = 0.0
    for item in model.component_data_objects((pyo.Var, pyo.Constraint), active=True):
        value = item.value if item.ctype is pyo.Var else pyo.value(item.body)
        for limit, side in ((item.lb, -1), (item.ub, 1)):
            if value is not None and limit is not None:
                worst = max(worst, side * (value - limit) / max(1, abs(limit)))
    return worst


def whole_solve(
    recipe: Recipe, solver_name: str, limit: float, options: Iterable[tuple[str, float]]
) -> Figures:
    """Time `solve()` on a freshly built model. Pyomo evaluates the answer afterwards."""
    solver, model = _warm_solver(solver_name), _build(recipe)
    figures: Figures = {}
    gc.collect()
    with enforce_time_limit(limit), _peak_memory(figures):
        started = time.perf_counter()
        results = solver.solve(model, options=dict(options))
        figures["time"] = time.perf_counter() - started
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    return figures | {
        "status": str(results.solver.termination_condition),
        "objective": float(pyo.value(objective)),
        "maximize": not objective.is_minimizing(),
        "violation": _violation(model),
    }


def set_up(recipe: Recipe) -> Figures:
    """Measure a solve that stops before its first step."""
    solver, model = _warm_solver(METHOD), _build(recipe)
    figures: Figures = {}
    gc.collect()
    with _peak_memory(figures):
        results = solver.solve(model, options={"max_iter": 0})
    return figures | {"time": results.solver.setup_time, "nodes": visit(_roots(model))}


def walk_and_floor(recipe: Recipe) -> Figures:
    model = _build(recipe)
    roots = _roots(model)
    gc.collect()
    return {
        "nodes": visit(roots),
        "floor": best_time(lambda: visit(roots), 2),
        "walk": best_time(lambda: read_model(model), 2),
    }


def second_solve(recipe: Recipe) -> Figures:
    solver, model = _warm_solver(METHOD), _build(recipe)
    first = solver.solve(model, options={"tol": TOLERANCE}).solver.setup_time
    model.weight.set_value(2 * model.weight.value)
    second = solver.solve(model, options={"tol": TOLERANCE}).solver.setup_time
    return {"first": first, "second": second}


def loading(path: str) -> Figures:
    file = Path(path)
    return {
        "floor": best_time(lambda: file.read_text(errors="replace").splitlines(), 5),
        "ready": best_time(lambda: read_nl(file, relax_integrality=True).problem(), 5),
    }


class _Rosenbrock:
    """Extended Rosenbrock in storage of its own, so that whatever is allocated is the core's."""

    def __init__(self, n: int) -> None:
        self.start = np.tile([-1.2, 1.0], n // 2)
        self.seconds = 0.0
        self._gradient = np.empty_like(self.start)
        self._valley, self._offset = np.empty((2, n // 2))

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        started = time.perf_counter()
        valley, offset, gradient = self._valley, self._offset, self._gradient
        np.subtract(x[1::2], np.square(x[::2], out=valley), out=valley)
        np.subtract(x[::2], 1, out=offset)
        value = 100 * (valley @ valley) + offset @ offset
        np.multiply(valley, 200, out=gradient[1::2])
        valley *= x[::2]
        valley *= -200
        valley += offset
        np.multiply(valley, 2, out=gradient[::2])
        self.seconds += time.perf_counter() - started
        return float(value), gradient

    def solve(self) -> tuple[Any, float]:
        self.seconds, started = 0.0, time.perf_counter()
        result = cgbackend.minimize(self, self.start, method=METHOD, jac=True, tol=TOLERANCE)
        return result, time.perf_counter() - started


def core(n: int) -> Figures:
    """Solve Rosenbrock, and return the core's time and the most vectors that it held."""
    function = _Rosenbrock(n)
    tracemalloc.start()
    try:
        function.solve()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    result, seconds = function.solve()  # tracing slows each of the many short calls
    x, other = function.start, result.x.copy()
    return {
        "status": str(result.status),
        "error": float(abs(result.x - 1).max()),
        "iterations": int(result.nit),
        "evaluations": int(result.nfev),
        "vectors": peak / x.nbytes,
        "inside": function.seconds,
        "outside": seconds - function.seconds,
        "pass": best_time(lambda: np.add(other, x, out=other), 5),
    }
