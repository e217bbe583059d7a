"""The first-order test of a returned point. It shares no code with any solver's own verdict.

A solver's row multipliers are taken as a certificate and checked. Bound multipliers are worked
out here. Complementarity is a product, so an interior point needs no active set.
"""

from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import NamedTuple, Self

import casadi
import numpy as np
from numpy.typing import ArrayLike

from cgbackend.backend import INFINITE_BOUND, Problem, Vector
from cgbackend_bench.harness._nlp import Nlp, flat, inputs_of

TOLERANCE = 1e-6
_ULPS = 16  # how far the point is shaken to see what rounding does to the residuals
_RANDOM_SHAKES = 6


class Outcome(StrEnum):
    """Whether a point passes the test, outright or up to rounding."""

    SOLVED = "solved"
    #: Misses the tolerance, but by no more than moving x by a few ulps changes the residuals.
    ROUNDING = "rounding"
    FAILED = "failed"


class Verdict(NamedTuple):
    """The outcome at one point, with the residuals behind it."""

    outcome: Outcome
    objective: float = np.nan
    stationarity: float = np.nan
    feasibility: float = np.nan
    complementarity: float = np.nan


class Evaluation(NamedTuple):
    """f, its gradient, the rows c, and the gradient of f + multipliers . c."""

    objective: float
    gradient: Vector
    rows: Vector
    residual: Vector


class IndependentJudge:
    """Tests points of one problem. Variables and rows are handled as one list of limits."""

    def __init__(
        self, evaluate: Callable[[Vector, Vector], Evaluation], inputs: Mapping[str, Vector]
    ) -> None:
        self._evaluate = evaluate
        self._n = inputs["x0"].size
        lower, upper = np.r_[inputs["lbx"], inputs["lbg"]], np.r_[inputs["ubx"], inputs["ubg"]]
        self._lower = np.where((lower > -INFINITE_BOUND) | (lower == upper), lower, -np.inf)
        self._upper = np.where((upper < INFINITE_BOUND) | (lower == upper), upper, np.inf)
        self._unconstrained = bool(np.isinf(np.r_[self._lower, self._upper]).all())

    @classmethod
    def of_graph(cls, nlp: Nlp) -> Self:
        multipliers = type(nlp.x).sym("multipliers", nlp.lbg.size)
        gradient = residual = casadi.gradient(nlp.f, nlp.x)
        if nlp.lbg.size:
            residual = gradient + casadi.gradient(casadi.dot(multipliers, nlp.g), nlp.x)
        function = casadi.Function("kkt", [nlp.x, multipliers], [nlp.f, gradient, nlp.g, residual])

        def evaluate(x: Vector, multipliers: Vector) -> Evaluation:
            objective, *vectors = function(x, multipliers)
            return Evaluation(float(objective), *map(flat, vectors))

        return cls(evaluate, nlp.inputs)

    @classmethod
    def of_problem(cls, problem: Problem) -> Self:
        """Judge with our own derivatives: the last resort, for a file that CasADi cannot read."""
        n = problem.x0.size

        def evaluate(x: Vector, multipliers: Vector) -> Evaluation:
            objective, rows = problem.functions.values(x)
            gradient, residual = np.empty(n), np.empty(n)
            problem.functions.gradient(x, 1.0, np.zeros(rows.size), gradient)
            problem.functions.gradient(x, 1.0, multipliers, residual)
            return Evaluation(objective, gradient, rows, residual)

        return cls(evaluate, inputs_of(problem))

    @np.errstate(all="ignore")
    def verdict(
        self, point: ArrayLike, multipliers: ArrayLike | None = None, tol: float = TOLERANCE
    ) -> Verdict:
        """Test a point. Multipliers have CasADi's sign: positive at an upper limit."""
        x, n = flat(point), self._n
        duals = np.zeros(self._lower.size - n) if multipliers is None else flat(multipliers)
        # A multiplier cannot lean on a limit that does not exist.
        absent = np.isinf(np.where(duals > 0, self._upper[n:], self._lower[n:]))
        duals = np.where(absent, 0.0, duals)
        sample = self._evaluate(x, duals)
        if not all(np.isfinite(part).all() for part in (x, duals, *sample)):
            return Verdict(Outcome.FAILED, sample.objective)

        errors = self._errors(x, duals, sample, tol)
        residuals = [float(error.max(initial=0.0)) for error in errors]
        if max(residuals) <= tol:
            return Verdict(Outcome.SOLVED, sample.objective, *residuals)
        excused = self._errors(x, duals, sample, tol, *self._noise(x, duals, sample))
        limited = all((error <= tol).all() for error in excused)
        return Verdict(
            Outcome.ROUNDING if limited else Outcome.FAILED, sample.objective, *residuals
        )

    def _errors(
        self,
        x: Vector,
        duals: Vector,
        sample: Evaluation,
        tol: float,
        residual_noise: Vector | float = 0.0,
        row_noise: Vector | float = 0.0,
    ) -> tuple[Vector, Vector, Vector]:
        """Return each entry's stationarity, feasibility and complementarity error."""
        n = self._n
        values = np.r_[x, sample.rows]
        blur = np.r_[np.zeros(n), np.zeros(duals.size) + row_noise]
        nearest = np.clip(values, self._lower, self._upper)
        violation = np.maximum(abs(values - nearest) - blur, 0) / _scale(nearest)
        violation[self._lower > self._upper] = np.inf

        # What is left of the Lagrangian's gradient must be borne by the bounds.
        force = np.r_[-sample.residual, duals]
        limit = np.where(force > 0, self._upper, self._lower)
        slack = np.maximum(np.where(force > 0, limit - values, values - limit) - blur, 0)
        slack[np.isfinite(limit) & (slack <= tol * _scale(limit))] = 0
        stationarity = np.maximum(abs(force[:n]) - residual_noise, 0) * np.minimum(1, slack[:n])
        sizes = _scale(sample.gradient)
        gaps = np.where(duals == 0, 0.0, abs(duals) * slack[n:]) / sizes.max(initial=1.0)
        return stationarity if self._unconstrained else stationarity / sizes, violation, gaps

    def _noise(self, x: Vector, duals: Vector, sample: Evaluation) -> tuple[Vector, Vector]:
        """Return how far the residual and the rows move when the point is shaken."""
        random = np.random.default_rng(0)
        point, n = np.r_[x, duals], self._n
        residual, gradient, rows = np.zeros(n), np.zeros(n), np.zeros(duals.size)
        # Shakes in unison reach long sums, in which random ones cancel.
        for shake in (1.0, -1.0, *random.uniform(-1, 1, (_RANDOM_SHAKES, point.size))):
            near = point + _ULPS * shake * np.spacing(point)
            other = self._evaluate(near[:n], near[n:])
            residual = np.maximum(residual, _change(sample.residual, other.residual))
            rows = np.maximum(rows, _change(sample.rows, other.rows))
            gradient = np.maximum(gradient, _change(sample.gradient, other.gradient))
        # A runaway multiplier magnifies rounding without limit, and must excuse little.
        return np.minimum(residual, gradient + 1e-4 * _scale(sample.gradient).max(initial=1)), rows


def _scale(values: Vector) -> Vector:
    return np.maximum(1.0, abs(values))


def _change(before: Vector, after: Vector) -> Vector:
    return np.where(np.isfinite(after), abs(after - before), 0.0)
