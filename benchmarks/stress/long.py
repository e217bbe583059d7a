"""Random problems along a line: discretised equations, and chains that grow or shrink.

In each, small residuals in every row can add up to a wrong answer.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from benchmarks.stress.problem import (
    OtherUnits,
    RandomProblem,
    RandomRow,
    slope_at,
    value_at,
)
from cgbackend.backend import Vector
from cgbackend_bench.problems.algebra import Formula, Vec, exp, sin, squares

_CHAIN_DECADES = 12


def _wave(rng: Generator, n: int) -> Vector:
    """Return a smooth function of size about 1 at n inner points of [0, 1], with zero ends."""
    t = np.arange(1, n + 1) / (n + 1)
    return rng.normal(size=3) / [1, 2, 4] @ np.sin(np.pi * np.outer([1, 2, 3], t))


def _equations(body: Formula, point: Vector) -> RandomRow:
    values = value_at(body, point)
    return RandomRow(body, values, values)


def _planted(
    rng: Generator, objective: Formula, rows: list[RandomRow], point: Vector
) -> RandomProblem:
    """Start from a constant, in a wide box or in none."""
    limit = np.full(point.size, abs(point).max() + rng.choice([1, np.inf]))
    x0 = np.full(point.size, rng.choice([0.0, 1.0]))
    least = slope_at(objective, point)[0]
    return RandomProblem(objective, rows, x0, -limit, limit, least=least, solution=point)


def _diffusion(rng: Generator, n: int) -> Formula:
    """Return -u'' + r(u), for a rising r, either as it stands or multiplied by h^2."""
    h, rate = 1 / (n + 1), rng.choice([0, rng.uniform(0.5, 5)])
    factor, cubic = rng.choice([1, h**-2]), rng.random() < 0.5

    def body(u: Vec) -> Vec:
        bend = factor * (2 * u - u.shifted(-1) - u.shifted(1))
        return bend + factor * h * h * rate * (u**3 if cubic else exp(u)) if rate else bend

    return body


def _boundary_value(rng: Generator, n: int) -> RandomProblem:
    point = _wave(rng, n)
    rows = [_equations(_diffusion(rng, n), point)]
    return _planted(rng, lambda u: squares(u) / n, rows, point)


def _initial_value(rng: Generator, n: int) -> RandomProblem:
    """u' + a u + sin(u) = s(t) from u(0) = 0, by the implicit Euler method."""
    point, decay, factor = _wave(rng, n), rng.uniform(-1, 5), rng.choice([1, n])
    row = _equations(lambda u: factor * (u - u.shifted(-1) + (decay * u + sin(u)) / n), point)
    return _planted(rng, lambda u: u.sum() / n, [row], point)


def _control(rng: Generator, n: int) -> RandomProblem:
    """Steer -u'' = v + s towards a target at a cost in v. The adjoint state is planted too."""
    h, cost = 1 / (n + 1), 10 ** rng.uniform(-3, 0)
    state, control, factor = _wave(rng, n), _wave(rng, n), rng.choice([1, h**-2])

    def body(x: Vec) -> Vec:
        return factor * (2 * x[:n] - x[:n].shifted(-1) - x[:n].shifted(1) - h * h * x[n:])

    point = np.r_[state, control]
    target = state - cost * np.diff(np.r_[0, control, 0], 2) / h**2

    def objective(x: Vec) -> Vec:
        return h * (squares(x[:n] - target) + cost * squares(x[n:]))

    return _planted(rng, objective, [_equations(body, point)], point)


def _energy(rng: Generator, n: int) -> RandomProblem:
    """The integral of u'^2 / 2 + r u^4 - s u, without rows, and perhaps above an obstacle."""
    h, point, rate = 1 / (n + 1), _wave(rng, n), rng.choice([0, rng.uniform(0.1, 2)])

    def stored(u: Vec) -> Vec:
        return squares(u - u.shifted(-1), u[-1]) / (2 * h) + h * rate * (u**4).sum()

    clearance = _wave(rng, n) if rng.random() < 0.5 else np.full(n, np.inf)
    load = slope_at(stored, point)[1] - 10 * h * np.maximum(-clearance, 0)
    problem = _planted(rng, lambda u: stored(u) - u.dot(load), [], point)
    return replace(problem, lower=np.maximum(problem.lower, point - np.maximum(clearance, 0)))


def _on_a_mesh(rng: Generator, n: int) -> RandomProblem:
    kinds = _boundary_value, _initial_value, _control, _energy
    return kinds[rng.integers(len(kinds))](rng, n)


def discretised(rng: Generator) -> RandomProblem:
    """A differential equation, its control or its energy, on 10 to 1,000 points."""
    return _on_a_mesh(rng, round(10 ** (1 + 2 * rng.random() ** 2)))


def fine_mesh(rng: Generator) -> RandomProblem:
    """The same on 3,000 to 100,000 points."""
    return _on_a_mesh(rng, int(rng.choice([3_000, 10_000, 10_000, 30_000, 100_000])))


def chain(rng: Generator) -> RandomProblem:
    """x[i + 1] is a multiple of x[i], so that the ends are up to twelve decades apart.

    It is made as a level chain y, and posed in units that grow or shrink along it.
    """
    n = int(rng.integers(5, 61))
    sizes = np.logspace(0, rng.uniform(-_CHAIN_DECADES, _CHAIN_DECADES), n)
    first, crowding = rng.uniform(0.5, 2), rng.choice([0, 1 / n])

    def link(y: Vec) -> Vec:
        return y[1:] - (y[:-1] / (1 + crowding * y[:-1]) if crowding else y[:-1])

    point, rows = (
        1 / (1 / first + crowding * np.arange(n)),
        [RandomRow(link, *np.zeros((2, n - 1)))],
    )
    lower, upper = (
        np.full(n, 0.0 if crowding or rng.random() < 0.5 else -np.inf),
        np.full(n, np.inf),
    )
    weights = sizes / sizes.max()
    objective: Formula = lambda y: y.dot(weights)  # noqa: E731
    match rng.integers(3):
        case 0:  # a bound holds the first link
            lower[0] = first
        case 1:  # it is given, and nothing is free
            lower[0] = upper[0] = first
        case _:  # it is fitted to a measurement of the last
            objective = lambda y: squares(y[-1] - point[-1])  # noqa: E731
    least, start = slope_at(objective, point)[0], rng.choice([0.0, 1.0]) / sizes
    level = RandomProblem(
        objective, rows, start, lower, upper, convex=not crowding, least=least, solution=point
    )
    return level.in_units(OtherUnits(sizes.max(), sizes[1:], sizes))
