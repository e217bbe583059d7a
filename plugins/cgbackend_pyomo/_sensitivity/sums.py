"""Keeps the Jacobian sparse where many rows share a long sum, with a variable for each sum."""

import numpy as np

from cgbackend.backend import Functions, Hessian, Indices, Problem, Triplets, Vector


class _Reordered(Functions):
    """The same functions, whose j-th argument is entry `places[j]` of x."""

    def __init__(self, functions: Functions, places: Indices) -> None:
        self._functions, self._places, self._back = functions, places, np.argsort(places)

    def objective(self, x: Vector, gradient: Vector) -> float:
        value = self._functions.objective(x[self._places], gradient)
        gradient[:] = gradient[self._back]
        return value

    def values(self, x: Vector) -> tuple[float, Vector]:
        return self._functions.values(x[self._places])

    def jacobian(self, x: Vector) -> Triplets:
        rows, columns, values = self._functions.jacobian(x[self._places])
        return Triplets(rows, self._places[columns], values)

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Hessian:
        places = self._places
        (i, j, values), outer, weights = self._functions.hessian(x[places], weight, multipliers)
        outer = outer and outer._replace(columns=places[outer.columns])
        return Hessian(Triplets(places[i], places[j], values), outer, weights)

    def gradient_terms(self, x: Vector, weight: float, multipliers: Vector) -> Vector | None:
        terms = self._functions.gradient_terms(x[self._places], weight, multipliers)
        return None if terms is None else terms[self._back]


def with_sums(problem: Problem, n: int) -> tuple[Problem, int]:
    """Put the sums between the `n` variables and the data, and their rows last. Also count them."""
    m = len(problem.row_lower)
    if not m or (sums := problem.functions.shared_sums()) is None:
        return problem, 0
    values = sums.values(problem.x0)
    count, size = len(values), len(problem.x0)
    places = np.r_[:n, n + count : size + count, n : n + count]
    lower, upper = (
        None if bounds is None else np.insert(bounds, n, np.full(count, none))
        for bounds, none in ((problem.lower, -np.inf), (problem.upper, np.inf))
    )
    return Problem(
        _Reordered(sums.functions, places),
        np.insert(problem.x0, n, values),
        lower,
        upper,
        np.append(problem.row_lower, np.zeros(count)),
        np.append(problem.row_upper, np.zeros(count)),
        variable_name=lambda j: problem.variable_name(j) if j < n else "a shared sum",
        row_name=lambda i: problem.row_name(i) if i < m else "a shared sum",
    ), count
