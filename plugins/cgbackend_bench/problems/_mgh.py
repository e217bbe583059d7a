"""The 35 problems of Moré, Garbow and Hillstrom, in their order, with their published minima."""

import numpy as np

from cgbackend.backend import Vector
from cgbackend_bench.problems import _mgh_formulas as mgh
from cgbackend_bench.problems._problem import TestProblem
from cgbackend_bench.problems.algebra import Formula


def _fixed(title: str, formula: Formula, x0: tuple[float, ...], least: float) -> TestProblem:
    return TestProblem(
        formula.__name__, title, formula, x0, least, smallest=len(x0), largest=len(x0)
    )


def _parabola(i: Vector) -> Vector:
    t = i / (len(i) + 1)
    return t * (t - 1)


def _least_rank_1(i: Vector) -> float:
    m = 2 * len(i)
    return m * (m - 1) / (4 * m + 2)


def _least_rank_1_zeros(i: Vector) -> float:
    m = 2 * len(i)
    return (m * m + 3 * m - 6) / (4 * m - 6)


_WATSON = {6: 2.28767e-3, 9: 1.39976e-6, 12: 4.72238e-10}
_CHEBYQUAD = {**dict.fromkeys((2, 3, 4, 5, 6, 7, 9), 0.0), 8: 3.51687e-3, 10: 6.50395e-3}

# fmt: off
FIXED_SIZE = (
    _fixed("Rosenbrock", mgh.rosenbrock, (-1.2, 1), 0),
    _fixed("Freudenstein and Roth", mgh.freudenstein_roth, (0.5, -2), 0),
    _fixed("Powell badly scaled", mgh.powell_badly_scaled, (0, 1), 0),
    _fixed("Brown badly scaled", mgh.brown_badly_scaled, (1, 1), 0),
    _fixed("Beale", mgh.beale, (1, 1), 0),
    _fixed("Jennrich and Sampson", mgh.jennrich_sampson, (0.3, 0.4), 124.362),
    _fixed("Helical valley", mgh.helical_valley, (-1, 0, 0), 0),
    _fixed("Bard", mgh.bard, (1, 1, 1), 8.21487e-3),
    _fixed("Gaussian", mgh.gaussian, (0.4, 1, 0), 1.12793e-8),
    _fixed("Meyer", mgh.meyer, (0.02, 4000, 250), 87.9458),
    _fixed("Gulf research and development", mgh.gulf, (5, 2.5, 0.15), 0),
    _fixed("Box three-dimensional", mgh.box_3d, (0, 10, 20), 0),
    _fixed("Powell singular", mgh.powell_singular, (3, -1, 0, 1), 0),
    _fixed("Wood", mgh.wood, (-3, -1, -3, -1), 0),
    _fixed("Kowalik and Osborne", mgh.kowalik_osborne, (0.25, 0.39, 0.415, 0.39), 3.07505e-4),
    _fixed("Brown and Dennis", mgh.brown_dennis, (25, 5, -5, -1), 85822.2),
    _fixed("Osborne 1", mgh.osborne_1, (0.5, 1.5, -1, 0.01, 0.02), 5.46489e-5),
    _fixed("Biggs EXP6", mgh.biggs_exp6, (1, 2, 1, 1, 1, 1), 0),
    _fixed("Osborne 2", mgh.osborne_2, (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5),
           4.01377e-2),
)

ANY_SIZE = (
    TestProblem("watson", "Watson", mgh.watson, 0, _WATSON, largest=31),
    TestProblem("rosenbrock_extended", "Extended Rosenbrock", mgh.rosenbrock, (-1.2, 1), 0,
                block=2),
    TestProblem("powell_singular_extended", "Extended Powell singular", mgh.powell_singular,
                (3, -1, 0, 1), 0, block=4),
    TestProblem("penalty_1", "Penalty I", mgh.penalty_1, np.copy, {4: 2.24997e-5, 10: 7.08765e-5}),
    # The value grows as exp(n / 5), and overflows soon after this size.
    TestProblem("penalty_2", "Penalty II", mgh.penalty_2, 0.5, {4: 9.37629e-6, 10: 2.93660e-4},
                largest=3500),
    TestProblem("variably_dimensioned", "Variably dimensioned", mgh.variably_dimensioned,
                lambda i: 1 - i / len(i), 0),
    TestProblem("trigonometric", "Trigonometric", mgh.trigonometric,
                lambda i: np.full_like(i, 1 / len(i)), 0),
    TestProblem("brown_almost_linear", "Brown almost-linear", mgh.brown_almost_linear, 0.5, 0),
    TestProblem("boundary_value", "Discrete boundary value", mgh.boundary_value, _parabola, 0),
    TestProblem("integral_equation", "Discrete integral equation", mgh.integral_equation,
                _parabola, 0),
    TestProblem("broyden_tridiagonal", "Broyden tridiagonal", mgh.broyden_tridiagonal, -1, 0),
    TestProblem("broyden_banded", "Broyden banded", mgh.broyden_banded, -1, 0),
    TestProblem("linear_full_rank", "Linear, full rank", mgh.linear_full_rank, 1, len),
    TestProblem("linear_rank_1", "Linear, rank 1", mgh.linear_rank_1, 1, _least_rank_1),
    TestProblem("linear_rank_1_zeros", "Linear, rank 1, with zero columns and rows",
                mgh.linear_rank_1_zeros, 1, _least_rank_1_zeros, smallest=3),
    TestProblem("chebyquad", "Chebyquad", mgh.chebyquad, lambda i: i / (len(i) + 1), _CHEBYQUAD),
)
# fmt: on

# Liu and Wang (2011) ran 78 instances. Their table of sizes was not available, so these are ours:
# those with a published minimum, and a spread up to 1,000.
_SIZES = {
    "watson": (6, 9, 12, 20),
    "rosenbrock_extended": (8, 50, 100, 1000),
    "powell_singular_extended": (8, 48, 100, 1000),
    "penalty_1": (4, 10, 100, 1000),
    "penalty_2": (4, 10, 50),
    "variably_dimensioned": (2, 10, 50, 100),
    "trigonometric": (3, 50, 100, 1000),
    "brown_almost_linear": (10, 30, 40),
    "boundary_value": (3, 10, 100, 1000),
    "integral_equation": (3, 50, 100, 500, 1000),
    "broyden_tridiagonal": (3, 50, 100, 1000),
    "broyden_banded": (3, 50, 100, 1000),
    "linear_full_rank": (2, 50, 500, 1000),
    "linear_rank_1": (2, 5, 10),
    "linear_rank_1_zeros": (4, 10),
    "chebyquad": (8, 9, 10),
}
INSTANCES = [(problem.name, problem.smallest) for problem in FIXED_SIZE] + [
    (name, n) for name, sizes in _SIZES.items() for n in sizes
]
