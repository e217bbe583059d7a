"""Finds the active set and the multipliers of a solution, given only its variables' values.

An interior-point solver leaves its solution near the active bounds, not on them. A least-squares
estimate of the multipliers gives a first guess of the active set. The core's active-set Newton
method then corrects that guess, and refines the point to rounding error.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cgbackend.backend import (
    INFINITE_BOUND,
    Indices,
    Iterate,
    Mask,
    Problem,
    Vector,
    resolve_options,
    solve,
)
from cgbackend.helpers import refine_solution
from cgbackend_pyomo._sensitivity.system import Curvature, SaddleSystem

_RESOLVE_OPTIONS = {"tol": 1e-12, "max_ipopt_iter": 200}
#: A variable this near to a bound is on it.
_BOUND_TOLERANCE = 1e-18
#: Relative to the terms that add up to it, a gap or a multiplier this small is zero.
_ZERO = 1e-9
_UNCERTAIN = 1e-12
#: The size that stands in for a variable's own, where that is 0.
_LEAST_SIZE = 1e-4
#: What a solver may leave of a violation (Ipopt's constr_viol_tol), and of a slope.
_LEFT_BY_A_SOLVER, _STEEPEST = 1e-4, 1e-3
#: And of the objective, for each inequality: a few times Ipopt's last barrier parameter.
_LEFT_BY_A_BARRIER = 2e-8


class Optimum:
    """The solution near the problem's start, whose entries after the first `n` are data.

    Limits are numbered with the rows first, then the bounds of the `n` variables.
    """

    def __init__(self, problem: Problem, n: int) -> None:
        self._problem, self.n, self._m = problem, n, len(problem.row_lower)
        lower = _joined(problem.row_lower, problem.lower, n, -np.inf)
        upper = _joined(problem.row_upper, problem.upper, n, np.inf)
        self.is_equality = lower == upper
        self._lower = np.where((lower > -INFINITE_BOUND) | self.is_equality, lower, -np.inf)
        self._upper = np.where((upper < INFINITE_BOUND) | self.is_equality, upper, np.inf)
        given = np.array(problem.x0[:n])
        self._start_from(problem.x0)
        self._require_feasible(given)
        value, slopes = self._value, self._estimate()
        stationary = slopes.max() <= _STEEPEST
        converged = self._refine()
        if stationary and not converged:
            # The guess of the active set was too poor, as on a singular arc.
            solution = solve(self._build_problem(), resolve_options("ntt_prp", _RESOLVE_OPTIONS))
            self._load_iterate(solution)
            converged = solution.success and self._refine()
        moves = np.abs(self._point[:n] - given) / np.maximum(np.abs(given), 1.0)
        bounds = np.array([self._lower, self._upper])
        inequalities = np.count_nonzero(np.isfinite(bounds) & ~self.is_equality)
        allowed = 1e-6 * max(1.0, abs(value)) + _LEFT_BY_A_BARRIER * inequalities
        as_good = stationary and abs(self._value - value) <= allowed
        if converged and (moves.max() <= _LEFT_BY_A_SOLVER or as_good):
            if not self.system.is_convex():
                raise _no_solution("it is a saddle point, or the opposite extreme")
        elif stationary and not converged:
            raise ValueError(
                "The derivative cannot be found: the optimality conditions are singular at this "
                f"point, as at a kink or a flat minimum. See '{self._name_variable(moves)}'."
            )
        else:
            name = self._name_variable(moves if stationary else slopes)
            raise _no_solution(f"the objective can be improved by moving '{name}'")

    def _start_from(self, point: Vector) -> None:
        self._point, self._multipliers = np.array(point), np.zeros(self._m + self.n)
        x = self._point[: self.n]
        for bound in (self._lower[self._m :], self._upper[self._m :]):
            np.copyto(x, bound, where=np.abs(x - bound) < _BOUND_TOLERANCE)
        self._linearize()

    def _build_problem(self) -> Problem:
        """Return the problem with its data fixed, starting from the current point."""
        m, data = self._m, self._point[self.n :]
        return replace(
            self._problem,
            x0=self._point,
            lower=np.append(self._lower[m:], data),
            upper=np.append(self._upper[m:], data),
            multipliers=self._multipliers[:m],
            bound_multipliers=np.append(self._multipliers[m:], np.zeros(len(data))),
        )

    def _load_iterate(self, iterate: Iterate) -> None:
        self._start_from(iterate.x)
        self._multipliers = np.append(iterate.multipliers, iterate.bound_multipliers[: self.n])
        self._sides = np.where(self.is_equality, 1.0, np.sign(self._multipliers))

    def _refine(self) -> bool:
        """Refine the point, and factor the KKT system there. Return False on no convergence."""
        m, problem = self._m, self._build_problem()
        data = np.ones(len(self._point) - self.n)
        active_set = np.concatenate((self._sides[m:], data, self._sides[:m])).astype(np.int8)
        if not (iterate := refine_solution(problem, self._multipliers[:m], active_set)):
            return False
        self._load_iterate(iterate)
        self._differentiate_twice()
        if not np.isfinite(self._hessian.sizes().times(self._sizes)).all():
            return False
        self._sides *= self.is_equality | (self._pulls(self._sizes) > _ZERO)
        self.active: Indices = np.flatnonzero(self._sides)
        self.system = SaddleSystem(self._hessian, self._rows[self.active])
        return True

    def name(self, limit: int) -> str:
        if limit < self._m:
            return f"constraint '{self._problem.row_name(limit)}'"
        return f"the bound of '{self._problem.variable_name(limit - self._m)}'"

    def _name_variable(self, sizes: Vector) -> str:
        return self._problem.variable_name(int(sizes.argmax()))

    def _linearize(self) -> None:
        """Project the point onto the bounds, and evaluate the functions and first derivatives."""
        n, m, point, functions = self.n, self._m, self._point, self._problem.functions
        point[:n] = np.clip(point[:n], self._lower[m:], self._upper[m:])
        self._value, rows = functions.values(point)
        self._values = np.append(rows, point[:n])
        gradient = np.empty_like(point)
        functions.gradient(point, 1.0, np.zeros(m), gradient)
        self._gradient = gradient = gradient[:n]
        # An infinite slope into a bound, as sqrt(x) has at 0, holds no better than a steep one.
        held = np.isinf(gradient) & (
            point[:n] == np.where(gradient > 0, self._lower[m:], self._upper[m:])
        )
        gradient[held] = (
            np.sign(gradient[held]) * np.abs(gradient[~held]).max(initial=1.0) / _LEAST_SIZE
        )
        parts = [sp.eye_array(n, len(point))]
        if m:
            i, j, values = functions.jacobian(point)
            parts.insert(0, sp.csr_array((values, (i, j)), (m, len(point))))
        #: Each limit's derivatives in the variables and the data.
        self.jacobian = sp.vstack(parts, format="csr")
        self._rows = self.jacobian[:, :n]
        self._sizes = np.abs(point[:n]) + _LEAST_SIZE
        self._row_terms = abs(self._rows) @ self._sizes + np.abs(self._values)

    def _require_feasible(self, given: Vector) -> None:
        values = np.append(self._values[: self._m], given)
        if not np.isfinite(self._value):
            raise _no_solution("the objective is undefined")
        if (undefined := ~np.isfinite(values)).any():
            raise _no_solution(f"{self.name(int(undefined.argmax()))} is undefined")
        slopes = np.abs(self._gradient) + abs(self._rows).sum(axis=0)
        if (infinite := ~np.isfinite(slopes)).any():
            name = self._problem.variable_name(int(infinite.argmax()))
            raise ValueError(f"The derivative does not exist: a slope in '{name}' is not finite.")
        violations = np.maximum(self._lower - values, values - self._upper)
        relative = violations / np.maximum(self._row_terms, 1.0)
        if relative[worst := int(relative.argmax())] > _LEFT_BY_A_SOLVER:
            raise _no_solution(f"{self.name(worst)} is violated by {violations[worst]:.3g}")

    def _gaps(self) -> tuple[Vector, Vector]:
        """Return each limit's nearer side, 1 for upper and -1 for lower, and the distance to it."""
        above, below = self._upper - self._values, self._values - self._lower
        return np.where(above < below, 1.0, -1.0), np.maximum(np.minimum(above, below), 0.0)

    def _estimate(self) -> Vector:
        """Guess the multipliers and the active limits. Returns the relative slopes that are left.

        The multipliers minimise the squares of the Lagrangian's gradient and of each one's
        product with its gap, which recovers those of a barrier method.
        """
        n, units = self.n, np.maximum(self._sizes, 1.0)
        sides, gaps = self._gaps()
        gaps[self.is_equality] = 0.0
        reach = abs(self._rows) @ units
        near = np.flatnonzero(gaps <= 0.1 * reach)
        system = SaddleSystem(Curvature.diagonal(units**-2), self._rows[near], gaps[near] ** 2)
        right = np.append(-self._gradient, np.zeros(len(near)))
        y = self._multipliers
        y[near] = system.solve(right[:, None])[0][n:, 0]
        # Near a barrier's solution, an active limit's gap is small beside its multiplier.
        self._differentiate_twice()
        pulls = self._pulls(np.maximum(self._sizes, 1.0))
        holds = (y * sides > 0) & (gaps <= pulls * reach)
        self._sides = np.where(self.is_equality | holds, sides, 0.0)
        right_sign = np.where(self.is_equality | (y * sides > 0), y, 0.0)
        slopes = np.abs(self._gradient + self._rows.T @ right_sign)
        return np.asarray(slopes / np.maximum(self._slope_terms(self._sizes), 1.0))

    def _differentiate_twice(self) -> None:
        point, functions, y = self._point, self._problem.functions, self._multipliers[: self._m]
        #: The Lagrangian's Hessian in the variables and the data.
        self.curvature = self._curvature_at(point)
        self._hessian = self.curvature.leading(self.n)
        terms = functions.gradient_terms(point, 1.0, y)
        self._own_terms = (
            np.abs(self._gradient) if terms is None else np.nan_to_num(terms[: self.n], posinf=0.0)
        )

    def _curvature_at(self, point: Vector) -> Curvature:
        """Leave out what is infinite in a variable on its bound, as for x^1.5 at 0."""
        m, x = self._m, point[: self.n]
        hessian = self._problem.functions.hessian(point, 1.0, self._multipliers[:m])
        on_bound = np.zeros(len(point), bool)
        on_bound[: self.n] = (x == self._lower[m:]) | (x == self._upper[m:])
        rows, columns, values = hessian.triangle
        values[~np.isfinite(values) & on_bound[rows] & on_bound[columns]] = 0.0
        return Curvature.of(hessian, len(point))

    def _slope_terms(self, sizes: Vector) -> Vector:
        """Return, for each variable, the size of the terms that cancel in its slope."""
        pulls = abs(self._rows).T @ np.abs(self._multipliers)
        return np.asarray(self._own_terms + pulls + self._hessian.sizes().times(sizes))

    def _pulls(self, sizes: Vector) -> Vector:
        """Return each multiplier's largest share in the slope of a variable."""
        terms = self._slope_terms(sizes)
        terms += _ZERO * terms.max() + 1e-300
        shares = (abs(self._rows) @ sp.diags_array(1 / terms)).max(axis=1).toarray()
        return np.asarray(np.abs(self._multipliers) * shares.ravel())

    def changes_in_curvature(self, v: Vector) -> Vector:
        """Return how H v changes on either side, within the uncertainty of x, as two columns."""
        n, m = self.n, self._m
        shake = _UNCERTAIN * self._sizes * np.random.default_rng(0).uniform(0.5, 1, n)
        shake[self._sides[m:] != 0] = 0.0
        columns = []
        for x in (self._point[:n] + shake, self._point[:n] - shake):
            point = np.append(np.clip(x, self._lower[m:], self._upper[m:]), self._point[n:])
            columns.append(self._curvature_at(point).leading(n).times(v))
        return np.hstack(columns) - self._hessian.times(v)

    def touching(self) -> Indices:
        """Return the limits that are reached, but have no multiplier."""
        return np.flatnonzero((self._sides == 0) & (self._gaps()[1] <= _ZERO * self._row_terms))

    def at_upper(self) -> Mask:
        return self._gaps()[0] > 0


def _joined(of_rows: Vector, of_variables: Vector | None, n: int, none: float) -> Vector:
    return np.append(of_rows, np.full(n, none) if of_variables is None else of_variables[:n])


def _no_solution(reason: str) -> ValueError:
    return ValueError(f"The model is not at a solution: {reason}. Solve it first.")
