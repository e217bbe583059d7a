"""`derivatives` and `inverse_reduced_hessian`.

With the active limits A held, the optimality conditions are equations in x, the multipliers y and
the data p. Differentiating them gives [[H, A'], [A, 0]] (dx, dy) = B dp, so both results are
blocks of that matrix's inverse.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgbackend.backend import Indices, Vector
from cgbackend_pyomo._sensitivity import components
from cgbackend_pyomo._sensitivity.optimum import Optimum
from cgbackend_pyomo._sensitivity.sums import with_sums
from cgbackend_pyomo._translate.translation import Translation

_ENTRIES_AT_ONCE = 2_000_000
#: A limit keeps still if it moves by less than this part of what the variables do.
_STILL = 1e-7
#: How much of a result may change with rounding in x: a part of it, and a floor.
_STEADY, _TINY = 1e-3, 1e-12


def derivatives(model: Any, of: Any, wrt: Any) -> Vector:
    """Return the derivatives of the solution, with a row for each of `of`, a column for `wrt`.

    `of` lists variables, and `wrt` mutable Params and fixed variables. An indexed component
    stands for its members. The model must hold a solution, from any solver, and is not changed.
    Raises ValueError if it does not, or if the derivative does not exist there.
    """
    of, wrt = components.variables(of), components.data(wrt)
    inputs = list({id(item): item for item in wrt}.values())
    with np.errstate(all="ignore"):
        solved = _Solved(model, inputs)
        places = solved.places(of)
        result = np.zeros((len(of), len(inputs)))
        if inputs and (places >= 0).any():
            result[places >= 0] = solved.by_inputs(places[places >= 0])
    columns = {id(item): k for k, item in enumerate(inputs)}
    for row, variable in enumerate(of):
        if id(variable) in columns:
            result[row, columns[id(variable)]] = 1.0
    return result[:, [columns[id(item)] for item in wrt]] + 0.0


def inverse_reduced_hessian(model: Any, variables: Any) -> Vector:
    """Return these variables' block of the inverse Hessian, along the active constraints.

    For a sum of squared residuals of variance s2, the covariance of the fitted variables is
    2 * s2 times this. A maximised objective counts as its negative. The model must hold a
    solution, from any solver, and is not changed. Raises ValueError as `derivatives` does.
    """
    variables = components.variables(variables)
    for variable in variables:
        if variable.fixed:
            raise ValueError(f"'{variable.name}' is fixed, so the Hessian does not include it.")
    with np.errstate(all="ignore"):
        solved = _Solved(model, [])
        return solved.inverse(solved.places(variables)) if variables else np.zeros((0, 0))


class _Solved:
    """A model at its solution, with the factor of the optimality conditions there."""

    def __init__(self, model: Any, inputs: list[Any]) -> None:
        self._model, self._inputs = model, inputs
        self._translation = translation = Translation(model, remember=False, inputs=inputs)
        components.require_same_model(model, inputs)
        if not translation.variables:
            raise ValueError(f"The model '{model.name}' has no free variables.")
        for variable in translation.variables:
            if variable.value is None:
                reason = f"'{variable.name}' has no value"
                raise ValueError(f"The model is not at a solution: {reason}. Solve it first.")
        problem, self._sums = with_sums(translation.problem(), len(translation.variables))
        self._optimum = Optimum(problem, len(translation.variables) + self._sums)
        self._system = self._optimum.system

    def places(self, variables: list[Any]) -> Indices:
        """Return each variable's place in x, or -1 if it is fixed."""
        known = {id(v): i for i, v in enumerate(self._translation.variables)}
        for variable in variables:
            if id(variable) not in known:
                components.require_same_model(self._model, [variable])
                if not variable.fixed:
                    raise ValueError(f"No active constraint or objective uses '{variable.name}'.")
        return np.array([known.get(id(v), -1) for v in variables], np.intp)

    def by_inputs(self, places: Indices) -> Vector:
        optimum, n, count = self._optimum, self._optimum.n, len(self._inputs)
        active, touching = optimum.active, optimum.touching()
        shifts, closing = self._shifts(active), self._shifts(touching)
        hessian = optimum.curvature
        direct = sp.vstack([-hessian.matrix[:n, n:], shifts], format="csr")
        # The low-rank part of the Hessian stays in factors: their product may be dense.
        left = sp.hstack([hessian.outer[:, :n], sp.csr_array((len(hessian.weights), len(active)))])
        right = sp.diags_array(hessian.weights) @ hessian.outer[:, n:]

        def forces(dp: Vector) -> Vector:
            return np.asarray(direct @ dp - left.T @ (right @ dp))

        def obstacle(dp: Vector) -> str | None:
            return self._obstacle(forces(dp), touching, closing @ dp)

        sizes = abs(direct).sum(axis=0) + abs(closing).sum(axis=0) + abs(right).sum(axis=0)
        if not np.isfinite(sizes).all():
            name = self._inputs[int(np.isfinite(sizes).argmin())].name
            raise ValueError(f"The derivative does not exist: a slope in '{name}' is not finite.")
        self._require_determined(places)
        if fault := _first_fault(obstacle, 1 / np.where(sizes > 0, sizes, 1.0)):
            name = self._inputs[fault[0]].name
            raise ValueError(f"The derivative by '{name}' does not exist: {fault[1]}.")
        if count <= len(places):
            return self._in_batches(count, forces, lambda v: v[places])
        # The system is symmetric, so one solve for each variable serves all inputs.
        return self._in_batches(
            len(places), self._units(places), lambda v: direct.T @ v - right.T @ (left @ v)
        ).T

    def inverse(self, places: Indices) -> Vector:
        touching, units = self._optimum.touching(), self._units(places)
        self._require_determined(places)
        still = np.zeros((len(touching), 1))
        if len(touching) and (
            fault := _first_fault(
                lambda v: self._obstacle(units(v), touching, still), np.ones(len(places))
            )
        ):
            raise ValueError(f"The reduced Hessian does not exist: {fault[1]}.")
        block = self._in_batches(len(places), units, lambda v: v[places])
        return np.asarray((block + block.T) / 2)

    def _shifts(self, limits: Indices) -> sp.csr_array:
        """Return how far each input moves each of these limits beyond its constraint's body."""
        optimum = self._optimum
        lower, upper = components.limit_expressions(self._translation, self._sums)
        at_upper = optimum.at_upper()
        reached = [upper[k] if at_upper[k] else lower[k] for k in limits.tolist()]
        slopes = components.limit_slopes(reached, self._inputs)
        # Limits that are equal now, but written differently, may part or cross.
        pinched = [
            i for i, k in enumerate(limits) if optimum.is_equality[k] and lower[k] is not upper[k]
        ]
        others = [lower[k] if at_upper[k] else upper[k] for k in limits[pinched].tolist()]
        apart = (components.limit_slopes(others, self._inputs) - slopes[pinched]).tocoo()
        if (differs := np.abs(apart.data) > 1e-12 * abs(slopes).sum()).any():
            name, k = self._inputs[apart.col[differs][0]].name, pinched[apart.row[differs][0]]
            raise ValueError(
                f"The derivative by '{name}' does not exist: the two sides of "
                f"{optimum.name(limits[k])} are equal, and would cross."
            )
        return slopes - optimum.jacobian[limits][:, optimum.n :]

    def _units(self, places: Indices) -> Callable[[Vector], Vector]:
        shape = self._system.size, len(places)
        return sp.csr_array((np.ones(len(places)), (places, np.arange(len(places)))), shape).dot

    def _require_determined(self, places: Indices) -> None:
        """A variable is determined if its unit vector is in the range of the system.

        The answer to it must also not hang on the last digits of x, as it does for x^4 near 0.
        """
        optimum, system, units = self._optimum, self._system, self._units(places)

        def obstacle(v: Vector) -> str | None:
            step, solved = system.solve(forces := units(v))
            if not solved:
                return "The solution is not unique: '{}' can move at no cost, to second order."
            changes = np.zeros((system.size, 2))
            changes[: optimum.n] = optimum.changes_in_curvature(step[: optimum.n])
            # By symmetry, this is the change in forces . step.
            if not np.abs(step.T @ changes).max() <= _STEADY * abs(forces.T @ step).item() + _TINY:
                return "The optimality conditions are singular, or not smooth, in '{}'."
            return None

        if fault := _first_fault(obstacle, 1 / system.scale[places]):
            name = self._translation.variables[places[fault[0]]].name
            raise ValueError(f"{fault[1].format(name)} So it has no derivative.")

    def _obstacle(self, forces: Vector, touching: Indices, closing: Vector) -> str | None:
        """Say why the solution has no derivative in the direction of these forces, if so."""
        optimum, n = self._optimum, self._optimum.n
        step, solved = self._system.solve(forces)
        if not solved:
            return "the active constraints would conflict, or the solution would jump"
        rows = optimum.jacobian[touching][:, :n]
        scale = self._system.scale[:n]
        motion = scale * np.abs(step[:n, 0] / scale).max()
        moves = np.abs(rows @ step[:n] - closing)[:, 0] > _STILL * (abs(rows) @ motion)
        if not moves.any():
            return None
        return (
            f"{optimum.name(touching[moves][0])} is reached but has no multiplier, so the "
            "solution moves differently on either side"
        )

    def _in_batches(
        self, count: int, right: Callable[[Vector], Vector], keep: Callable[[Vector], Vector]
    ) -> Vector:
        """Solve for `right` of each of `count` unit vectors, and join what `keep` makes of them."""
        width = max(1, _ENTRIES_AT_ONCE // max(self._system.size, count))
        units = (np.eye(count, min(width, count - k), -k) for k in range(0, count, width))
        return np.hstack([keep(self._system.solve(right(some))[0]) for some in units])


def _first_fault(
    obstacle: Callable[[Vector], str | None], weights: Vector
) -> tuple[int, str] | None:
    """Test all columns at once in a random combination, and bisect for one that is at fault."""
    mixed = weights * np.random.default_rng(0).uniform(1, 2, len(weights))

    def among(first: int, end: int) -> str | None:
        part = np.zeros((len(mixed), 1))
        part[first:end, 0] = mixed[first:end]
        return obstacle(part)

    first, end = 0, len(mixed)
    if (reason := among(first, end)) is None:
        return None
    while end - first > 1:
        middle = (first + end) // 2
        first, end = (first, middle) if among(first, middle) else (middle, end)
    return first, among(first, end) or reason
