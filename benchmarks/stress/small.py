"""Small random problems whose answers are known by construction."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
from numpy.random import Generator

from benchmarks.stress.problem import Finding, RandomProblem, RandomRow, slope_at
from cgbackend.backend import Vector
from cgbackend_bench.problems.algebra import Formula, Vec, exp, log, sin, sqrt, squares

LARGEST = 8  # variables
_INDEPENDENCE = 0.2  # least singular value of the active gradients, so that multipliers are sharp


def _linear(a: Vector) -> Formula:
    return lambda x: x.dot(a)


def _ball(centre: Vector) -> Formula:
    return lambda x: squares(x - centre)


def _quadratic(factor: Vector) -> Formula:
    return lambda x: squares(*(x.dot(row) for row in factor))


def _mix(*terms: tuple[float, Formula]) -> Formula:
    return lambda x: reduce(add, (weight * term(x) for weight, term in terms))


def _sparse(rng: Generator, n: int) -> Vector:
    """Return coefficients with 1 to n nonzeros."""
    a = rng.uniform(0.3, 1.5, n) * rng.choice([-1, 1], n)
    a[rng.permutation(n)[rng.integers(1, n + 1) :]] = 0
    return a


def _curved(rng: Generator, n: int) -> Formula:
    """Return a convex function that is not linear."""
    a, b = _sparse(rng, n) / 2, rng.normal(size=n)
    choices: list[Formula] = [
        _ball(b),
        lambda x: x.dot(a) ** 2 + x.dot(b),
        lambda x: exp(x.dot(a)) + x.dot(b),
        lambda x: ((x - b) ** 4).sum() / 10,
        lambda x: sqrt(1 + squares(x - b)),
        lambda x: log(exp(x * b / 2).sum()) + x.dot(a),
    ]
    return choices[rng.integers(len(choices))]


def _strongly_convex(rng: Generator, n: int) -> Formula:
    coupling = _quadratic(rng.normal(size=(2, n)))
    return _mix(
        (0.5, _ball(np.zeros(n))), (10 ** rng.uniform(-2, 1), coupling), (1, _curved(rng, n))
    )


def _wavy(rng: Generator, n: int) -> Formula:
    """Return a function that is neither convex nor concave."""
    a, b, c = _sparse(rng, n), rng.normal(size=n), rng.normal(size=n)
    choices: list[Formula] = [
        lambda x: x.dot(a) * x.dot(b) + x.dot(c),
        lambda x: sin(x * b).sum() + x.dot(a),
        lambda x: (x**3).dot(a) / 3 + x.dot(c),
        lambda x: (x**2).dot(b) + x.dot(c),
    ]
    return choices[rng.integers(len(choices))]


def _start(rng: Generator, n: int) -> Vector:
    return rng.normal(size=n) * rng.choice([0, 1, 1, 3])


def _around(rng: Generator, value: float, one_sided: bool = False) -> tuple[float, float]:
    """Return limits with room on both sides of a value. The upper one may be the only one."""
    lower, upper = value - rng.uniform(0.2, 3), value + rng.uniform(0.2, 3)
    kind = 0 if one_sided else rng.integers(3)
    return (-np.inf if kind == 0 else lower), (np.inf if kind == 1 else upper)


def _loose_box(rng: Generator, point: Vector) -> tuple[Vector, Vector]:
    share = rng.choice([0, 0.5, 1])
    limits = [_around(rng, v) if rng.random() < share else (-np.inf, np.inf) for v in point]
    lower, upper = np.array(limits).T.copy()
    return lower, upper


class _Planter:
    """Chooses limits and multipliers under which a given point meets the KKT conditions."""

    def __init__(self, rng: Generator, degenerate: bool) -> None:
        self._rng, self._degenerate = rng, degenerate
        self.point = rng.normal(size=rng.integers(1, LARGEST + 1))
        self.force = np.zeros(self.point.size)
        self._active: list[Vector] = []

    def limit(self, body: Formula, linear: bool, chance: float) -> tuple[RandomRow, float]:
        """Return a convex constraint on the body, active by chance, and its multiplier."""
        rng = self._rng
        value, gradient = slope_at(body, self.point)
        lower, upper = _around(rng, value, one_sided=not linear)
        if rng.random() >= chance or not (self._degenerate or self._independent(gradient)):
            return RandomRow(body, lower, upper), 0.0
        self._active.append(gradient)
        multiplier = rng.uniform(0.2, 3) * (rng.choice([-1, 1]) if linear else 1)
        if linear and rng.random() < 0.35:
            lower = upper = value
        elif multiplier > 0:
            upper = value
        else:
            lower = value
        if self._degenerate and rng.random() < 0.4:
            multiplier = 0.0
        self.force += multiplier * gradient
        return RandomRow(body, lower, upper), multiplier

    def _independent(self, gradient: Vector) -> bool:
        values = np.linalg.svd([*self._active, gradient], compute_uv=False)
        return len(self._active) < gradient.size and values[-1] > _INDEPENDENCE


def _planted(rng: Generator, degenerate: bool, rows: bool = True) -> RandomProblem:
    planter = _Planter(rng, degenerate)
    point, n = planter.point, planter.point.size
    lines = [_sparse(rng, n) for _ in range(rng.integers(4) * rows)]
    if degenerate:  # a dense row, a multiple of a row, and a sum of two
        lines.append(rng.normal(size=n))
        lines += [lines[0] * rng.choice([1, -1, 2]), lines[0] + 3 * lines[-1]]
    limited = [planter.limit(_linear(a), True, 0.7) for a in lines]
    limited += [planter.limit(_curved(rng, n), False, 0.7) for _ in range(rng.integers(3) * rows)]
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    for i in np.flatnonzero(rng.random(n) < rng.choice([0, 0.5, 1])):
        _, lower[i], upper[i] = planter.limit(_linear(np.eye(n)[i]), True, 0.4)[0]

    flat_objective = degenerate and rng.random() < 0.4
    if not flat_objective:
        curvature = _strongly_convex(rng, n)
    elif rng.random() < 0.5:
        curvature = _quadratic(rng.normal(size=(1, n)))
    else:
        curvature = _linear(np.zeros(n))
    objective = _mix((1, curvature), (-1, _linear(slope_at(curvature, point)[1] + planter.force)))
    return RandomProblem(
        objective,
        [row for row, _ in limited],
        _start(rng, n),
        lower,
        upper,
        least=slope_at(objective, point)[0],
        solution=None if flat_objective else point,
        multipliers=None if degenerate else np.array([multiplier for _, multiplier in limited]),
    )


def convex(rng: Generator) -> RandomProblem:
    """Strongly convex, with independent active gradients and no active multiplier near 0."""
    return _planted(rng, degenerate=False)


def degenerate(rng: Generator) -> RandomProblem:
    """Convex, with dependent rows, too many active limits, zero multipliers or a flat objective."""
    return _planted(rng, degenerate=True)


def no_rows(rng: Generator) -> RandomProblem:
    """A `convex` problem with at most bounds."""
    return _planted(rng, degenerate=False, rows=False)


def valley(rng: Generator) -> RandomProblem:
    """A bent, narrow valley with one stationary point, where the objective may be 0 or not."""
    n = int(rng.integers(2, LARGEST + 1))
    point, bends = rng.normal(size=n), rng.uniform(-1, 1, n - 1)
    steepness, least = 10 ** rng.uniform(0, 2), rng.choice([0, rng.normal()])

    def objective(x: Vec) -> Vec:
        # The residuals' Jacobian is triangular with a constant diagonal, so it is never singular.
        first = x[0] - point[0]
        return squares(first) + steepness * squares(x[1:] - point[1:] - bends * first**2) + least

    free = np.full(n, np.inf)
    problem = RandomProblem(objective, [], _start(rng, n), -free, free, least=least, solution=point)
    if rng.random() < 0.5:
        return problem
    lower, upper = _loose_box(rng, point)  # which may make other local minima
    return replace(problem, lower=lower, upper=upper, convex=False, least=None, solution=None)


def square(rng: Generator) -> RandomProblem:
    """As many equations as variables. They are strongly monotone, so they have one solution."""
    n = int(rng.integers(1, LARGEST + 1))
    point, twist = rng.normal(size=n), rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.5)
    matrix = np.diag(10 ** rng.uniform(-1, 1, n)) + twist - twist.T

    def equation(i: int) -> RandomRow:
        rising: list[Formula] = [exp, lambda v: v**3, lambda v: v / sqrt(1 + v**2)]
        bend = rising[rng.integers(len(rising))]
        body = _mix((1, _linear(matrix[i])), (rng.uniform(0.1, 2), lambda x: bend(x[i])))
        value = slope_at(body, point)[0]
        return RandomRow(body, value, value)

    rows = [equation(int(i)) for i in rng.permutation(n)]
    objective = _wavy(rng, n) if rng.random() < 0.7 else _linear(np.zeros(n))
    least, box = slope_at(objective, point)[0], _loose_box(rng, point)
    return RandomProblem(
        objective, rows, _start(rng, n), *box, convex=False, least=least, solution=point
    )


def nonconvex(rng: Generator) -> RandomProblem:
    """Feasible at a planted point, and held in by a box or by nothing but a ball-shaped row."""
    n = int(rng.integers(2, LARGEST + 1))
    point = rng.normal(size=n)
    rows = []
    for k in range(rng.integers(5)):
        body = _wavy(rng, n) if rng.random() < 0.7 else _linear(_sparse(rng, n))
        value = slope_at(body, point)[0]
        equality = k < n - 1 and rng.random() < 0.5
        rows.append(
            RandomRow(body, value, value) if equality else RandomRow(body, *_around(rng, value))
        )
    if rng.random() < 0.5:
        lower, upper = point - rng.uniform(0.2, 3, n), point + rng.uniform(0.2, 3, n)
    else:
        lower, upper = _loose_box(rng, point)
        rows.append(RandomRow(_ball(np.zeros(n)), -np.inf, sum(point**2) + rng.uniform(0.5, 5)))
    objective = _mix((1, _wavy(rng, n)), (1, _wavy(rng, n)))
    return RandomProblem(objective, rows, _start(rng, n), lower, upper, convex=False)


def infeasible(rng: Generator) -> RandomProblem:
    """A `convex` problem with added rows that contradict each other, or the box, by a gap."""
    plain = convex(rng)
    n, gap = plain.x0.size, 10 ** rng.uniform(-2, 1)
    a, b, centre = rng.normal(size=(3, n))
    lower, upper = plain.lower, plain.upper
    match rng.integers(5):
        case 0:  # two rows add up to the opposite of the third
            rows = [RandomRow(_linear(v), -np.inf, limit) for v, limit in ((a, 1), (b, 1))]
            rows.append(RandomRow(_linear(a + b), 2 + gap, np.inf))
        case 1:
            rows = [RandomRow(_linear(a), 1, 1), RandomRow(_linear(2 * a), 2 + gap, 2 + gap)]
        case 2:
            other = centre + (2 + gap) * a / np.linalg.norm(a)
            rows = [RandomRow(_ball(centre), -np.inf, 1), RandomRow(_ball(other), -np.inf, 1)]
        case 3:
            rows = [RandomRow(_ball(centre), -np.inf, -gap)]
        case _:
            lower, upper = centre - 1, centre + 1
            rows = [RandomRow(_linear(a), a @ centre + abs(a).sum() + gap, np.inf)]
    # A linear objective can fall for ever along infeasible points, which is not unboundedness.
    objective = plain.objective if rng.random() < 0.7 else _linear(rng.normal(size=n))
    return RandomProblem(
        objective, [*plain.rows, *rows], plain.x0, lower, upper, Finding.INFEASIBLE
    )


def unbounded(rng: Generator) -> RandomProblem:
    """Convex, with a ray from a feasible point along which the objective falls at a fixed rate."""
    n = int(rng.integers(2, LARGEST + 1))
    point, ray = rng.normal(size=n), np.sign(_sparse(rng, n))

    def across() -> Vector:
        """Return a vector at an exact right angle to the ray: all entries are sixteenths."""
        a = rng.integers(-3, 4, n)
        vector = (a * (ray @ ray) - (a @ ray) * ray) / 16
        return vector if vector.any() else across()

    rows = []
    for kind in rng.integers(4, size=rng.integers(4)):
        body = (_linear(across()), _quadratic(across()[None]), _linear(across() - ray))[kind % 3]
        value = slope_at(body, point)[0]
        limits = (value, value) if kind == 3 else _around(rng, value, one_sided=kind > 0)
        rows.append(RandomRow(body, *limits))
    lower, upper = _loose_box(rng, point)
    lower[ray < 0], upper[ray > 0] = -np.inf, np.inf
    terms = [(1.0, _linear(across() - rng.uniform(0.2, 2) * ray))]
    terms += [(1.0, _quadratic(across()[None])) for _ in range(rng.integers(3))]
    return RandomProblem(_mix(*terms), rows, _start(rng, n), lower, upper, Finding.UNBOUNDED)
