"""Cleans a problem's limits, and turns one-variable linear rows into bounds."""

import numpy as np

from cgbackend._linalg.kernels import is_all
from cgbackend._problem.box import Box
from cgbackend._problem.problem import INFINITE_BOUND, Indices, Mask, Problem, Vector
from cgbackend._problem.run import Run, Stop
from cgbackend._problem.solution import Status

_EPS = np.finfo(float).eps
_ROUNDING = 100 * _EPS
# Bounds that overlap by more than this share of their size conflict, however small they are.
_OVERLAP, _LEAST_SIZE = 1e-5, 1e-10


def cleaned(lower: Vector | None, upper: Vector | None, size: int) -> tuple[Vector, Vector]:
    """Return the limits, with infinity for those that are absent or huge. An equality stays."""
    lower = np.full(size, -np.inf) if lower is None else lower
    upper = np.full(size, np.inf) if upper is None else upper
    apart = lower != upper
    return (
        np.where(apart & (lower <= -INFINITE_BOUND), -np.inf, lower),
        np.where(apart & (upper >= INFINITE_BOUND), np.inf, upper),
    )


def has_limit(lower: Vector, upper: Vector) -> Mask:
    return np.isfinite(lower) | np.isfinite(upper)


def _nearer_end(first: Vector, second: Vector, x: Vector) -> tuple[Vector, Mask]:
    """Return the end that is nearer to 0, and whether x is far larger."""
    near = np.where(np.abs(first) < np.abs(second), first, second)
    return near, np.abs(x) > 1e3 * np.maximum(np.abs(near), 1.0)


def _bound_is_end(z: Vector, lower: Vector, upper: Vector, below: Vector, above: Vector) -> Mask:
    """Tell whether the bound that z presses is no tighter than the row's end on that side."""
    return ((z > 0) & (above <= upper)) | ((z < 0) & (below >= lower))


def _is_tighter(z: Vector, lower: Vector, upper: Vector, below: Vector, above: Vector) -> Mask:
    return np.where(z > 0, above != upper, below != lower)


class Limits:
    """The bounds and row limits that the solver works with."""

    def __init__(self, problem: Problem) -> None:
        self._problem, n, m = problem, len(problem.x0), len(problem.row_lower)
        self.box: Box | None = None
        if problem.lower is not None or problem.upper is not None:
            self._set_box(*cleaned(problem.lower, problem.upper, n))
        self._given_box = self.box
        self._given_lower, self._given_upper = cleaned(problem.row_lower, problem.row_upper, m)
        self.row_lower, self.row_upper = self._given_lower, self._given_upper
        #: For each row that became a bound: its number, variable, coefficient and both bounds.
        self._moved: tuple[Indices, Indices, Vector, Vector, Vector] | None = None

    @property
    def has_rows(self) -> bool:
        return bool(np.count_nonzero(has_limit(self.row_lower, self.row_upper)))

    def _set_box(self, lower: Vector, upper: Vector) -> None:
        unbounded = is_all(lower == -np.inf) and is_all(upper == np.inf)
        self.box = None if unbounded else Box(lower, upper)

    def check(self) -> None:
        """Stop at limits that no number satisfies."""
        pairs = [(self.row_lower, self.row_upper, self._problem.row_name)]
        if self.box is not None:
            pairs.append((self.box.lower, self.box.upper, self._problem.variable_name))
        for lower, upper, name in pairs:
            if is_all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
                continue
            if (undefined := np.isnan(lower) | np.isnan(upper)).any():
                raise ValueError(f"A limit of {name(int(undefined.argmax()))} is NaN.")
            i = int(((lower > upper) | (lower == np.inf) | (upper == -np.inf)).argmax())
            message = f"No value lies between the limits {lower[i]:g} and {upper[i]:g}"
            raise Stop(Status.INFEASIBLE, f"{message} of {name(i)}.")

    def absorb_rows(self, x: Vector, run: Run) -> None:
        """Make bounds of the linear rows in one variable, and drop those in none."""
        functions, m = self._problem.functions, len(self.row_lower)
        linear = functions.linear_rows() if m else None
        if linear is None or not np.count_nonzero(linear):
            return
        rows, columns, values = functions.jacobian(x)
        used = linear[rows] & (values != 0)
        counts = np.bincount(rows[used], minlength=m)
        if not np.count_nonzero(simple := linear & (counts <= 1)):
            return
        run.count_evaluation()
        constraints = functions.values(x)[1]
        simple &= np.isfinite(constraints)
        tol = run.options.feasibility_tol
        if np.count_nonzero(constant := simple & (counts == 0)):
            self._check_constant_rows(constant, x, constraints, tol)
        used &= simple[rows]
        rows, columns, values = rows[used], columns[used], values[used]
        ends = self._ends(rows, values, constraints[rows], x[columns])
        for _ in range(2):
            # From a far start, rounding hides a row's constant. Look again near its limit.
            near, far = _nearer_end(*ends, x[columns])
            if not np.count_nonzero(far):
                break
            x = x.copy()
            x[columns[far]] = near[far]
            if self.box is not None:
                self.box.project(x)
            run.count_evaluation()
            ends = self._ends(rows, values, functions.values(x)[1][rows], x[columns])
        self._moved = rows, columns, values, np.minimum(*ends), np.maximum(*ends)
        self._tighten(len(x), tol)
        self.row_lower = np.where(simple, -np.inf, self.row_lower)
        self.row_upper = np.where(simple, np.inf, self.row_upper)

    def _check_constant_rows(self, rows: Mask, x: Vector, constraints: Vector, tol: float) -> None:
        broken = rows & (self.violations(constraints) > tol)
        if broken.any():
            broken &= self.violations(constraints) > _ROUNDING * self._terms(x, constraints)
        if broken.any():
            name = self._problem.row_name(int(broken.argmax()))
            raise Stop(Status.INFEASIBLE, f"{name} is violated, and no free variable affects it.")

    def _terms(self, x: Vector, constraints: Vector) -> Vector:
        """Return the summed sizes of each row's terms, as far as they are known."""
        terms = self._problem.functions.row_terms(x)
        return np.abs(constraints) if terms is None else np.fmax(terms, np.abs(constraints))

    def _ends(
        self, rows: Indices, slopes: Vector, values: Vector, at: Vector
    ) -> tuple[Vector, Vector]:
        """Return where each row, which has this value at this point, meets its two limits."""
        constant = values - slopes * at
        constant[np.abs(constant) <= 2 * _EPS * np.abs(values)] = 0.0
        return (self.row_lower[rows] - constant) / slopes, (
            self.row_upper[rows] - constant
        ) / slopes

    def absorbed_rows_hold(self, x: Vector, constraints: Vector, tol: float) -> bool:
        """Tell whether the rows that became bounds hold to `tol`, or to their own rounding."""
        if self._moved is None:
            return True
        rows, columns, values = self._moved[:3]
        if not (violations := self.violations(constraints)[rows]).max(initial=0.0) > tol:
            return True
        rounding = 1e-11 * (self._terms(x, constraints)[rows] + np.abs(values * x[columns]))
        return not (violations > np.maximum(tol, rounding)).any()

    def _tighten(self, n: int, tol: float) -> None:
        assert self._moved is not None
        _, columns, _, from_below, from_above = self._moved
        given = self.box or Box(np.full(n, -np.inf), np.full(n, np.inf))
        lower, upper = given.lower.copy(), given.upper.copy()
        np.maximum.at(lower, columns, from_below)
        np.minimum.at(upper, columns, from_above)
        if np.count_nonzero(touching := lower > upper):
            self._check_overlap(lower, upper, tol)
            lower[touching] = upper[touching] = np.clip(lower, given.lower, given.upper)[touching]
        self._set_box(lower, upper)

    def _check_overlap(self, lower: Vector, upper: Vector, tol: float) -> None:
        assert self._moved is not None
        rows, columns, values, from_below, from_above = self._moved
        overlap = (lower - upper)[columns]
        size = np.minimum(np.abs(lower), np.abs(upper))[columns]
        allowed = np.minimum(tol / np.maximum(np.abs(values), 1.0), _OVERLAP * (size + _LEAST_SIZE))
        conflict = overlap > np.maximum(_ROUNDING * size, allowed)
        conflict &= (from_below == lower[columns]) | (from_above == upper[columns])
        if conflict.any():
            j = int(columns[conflict][0])
            names = ", ".join(
                map(self._problem.row_name, rows[conflict & (columns == j)][:3].tolist())
            )
            raise Stop(
                Status.INFEASIBLE,
                f"{self._problem.variable_name(j)} must be at least {lower[j]:g} and at most "
                f"{upper[j]:g}, through {names}.",
            )

    def violations(self, constraints: Vector) -> Vector:
        """Return the violation of each of the rows as they were given."""
        lower, upper = self._given_lower, self._given_upper
        violations = np.maximum(np.maximum(lower - constraints, constraints - upper), 0.0)
        return np.where(np.isinf(lower) & np.isinf(upper), 0.0, violations)

    def restore_multipliers(self, x: Vector, of_rows: Vector, of_bounds: Vector) -> None:
        """Hand each bound's multiplier back, in place, to the row that the bound came from."""
        if self._moved is None:
            return
        rows, columns, values, from_below, from_above = self._moved
        box, z = self.box, of_bounds[columns]
        if box is None:
            return
        bounds = box.lower[columns], box.upper[columns]
        holds = _bound_is_end(z, *bounds, from_below, from_above)
        if (given := self._given_box) is not None:
            holds &= _is_tighter(z, *bounds, given.lower[columns], given.upper[columns])
        first = holds.nonzero()[0]
        if len(set(columns[first].tolist())) < len(first):
            first = first[np.unique(columns[first], return_index=True)[1]]
        of_rows[rows[first]] = z[first] / values[first]
        of_bounds[columns[first]] = 0.0
