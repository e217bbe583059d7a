"""The 74 functions of Andrei's collection that Li and Yuan (2018) ran, in their table's order.

Andrei publishes no minima; those here follow from the formulas in closed form.
"""

import numpy as np

from cgbackend.backend import Vector
from cgbackend_bench.problems import _andrei_formulas as andrei
from cgbackend_bench.problems import _mgh_formulas as mgh
from cgbackend_bench.problems._problem import TestProblem as P
from cgbackend_bench.problems.algebra import Vec, cos, exp, log, sin, squares


def _graded(x: Vec) -> Vec:
    """Return the sum of i x_i^2."""
    return (x**2).dot(x.index)


def _least_tilted(slopes: Vector) -> float:
    """Return the least value of the sum of exp(x_i) - slopes_i x_i."""
    return float(slopes @ (1 - np.log(slopes)))


def _dixmaan(letter: str) -> P:
    power, column = divmod("ABCDEFGHIJKL".index(letter), 4)
    beta, gamma = ((0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26))[column]
    title = f"DIXMAAN{letter}"
    formula = andrei.dixmaan(beta, gamma, power)
    return P(title.lower(), title, formula, 2, 1, block=3)


# Each row: name, title, formula, start, least value.
# fmt: off
PROBLEMS = (
    P("ext_freudenstein_roth", "Extended Freudenstein and Roth", mgh.freudenstein_roth,
      (0.5, -2), 0, block=2),
    P("ext_trigonometric", "Extended Trigonometric", mgh.trigonometric, 0.2, 0),
    P("ext_rosenbrock", "Extended Rosenbrock", mgh.rosenbrock, (-1.2, 1), 0, block=2),
    P("ext_white_holst", "Extended White and Holst", andrei.white_holst, (-1.2, 1), 0, block=2),
    P("ext_beale", "Extended Beale", mgh.beale, (1, 0.8), 0, block=2),
    P("ext_penalty", "Extended Penalty",
      lambda x: squares(x[:-1] - 1, squares(x) - 0.25), np.copy),
    P("perturbed_quadratic", "Perturbed Quadratic",
      lambda x: _graded(x) + x.sum() ** 2 / 100, 0.5, 0),
    P("raydan_1", "Raydan 1",
      lambda x: (exp(x) - x).dot(x.index / 10), 1, lambda i: i.sum() / 10),
    P("raydan_2", "Raydan 2",
      lambda x: (exp(x) - x).sum(), 1, len),
    P("diagonal_1", "Diagonal 1",
      lambda x: (exp(x) - x * x.index).sum(), lambda i: np.full_like(i, 1 / len(i)), _least_tilted),
    P("diagonal_2", "Diagonal 2",
      lambda x: (exp(x) - x * (1 / x.index)).sum(), np.reciprocal, lambda i: _least_tilted(1 / i)),
    P("diagonal_3", "Diagonal 3",
      lambda x: (exp(x) - sin(x) * x.index).sum(), 1),
    P("hager", "Hager",
      lambda x: (exp(x) - x * np.sqrt(x.index)).sum(), 1, lambda i: _least_tilted(np.sqrt(i))),
    P("gen_tridiagonal_1", "Generalized Tridiagonal 1",
      lambda x: andrei.tridiagonal_1(x[:-1], x[1:]), 2),
    P("ext_tridiagonal_1", "Extended Tridiagonal 1",
      lambda x: andrei.tridiagonal_1(*x.blocks(2)), 2, 0, block=2),
    P("ext_three_exponentials", "Extended Three Exponential Terms", andrei.three_exponentials,
      0.1, lambda i: len(i) * np.sqrt(2) * np.exp(-0.1), block=2),
    P("gen_tridiagonal_2", "Generalized Tridiagonal 2", andrei.generalized_tridiagonal_2, -1),
    P("diagonal_4", "Diagonal 4",
      lambda x: 0.5 * squares(x[::2]) + 50 * squares(x[1::2]), 1, 0, block=2),
    P("diagonal_5", "Diagonal 5",
      lambda x: log(exp(x) + exp(-x)).sum(), 1.1, lambda i: len(i) * np.log(2)),
    P("ext_himmelblau", "Extended Himmelblau", andrei.himmelblau, 1, 0, block=2),
    P("gen_psc1", "Generalized PSC1", andrei.generalized_psc1, (3, 0.1), lambda i: len(i) - 1),
    P("ext_psc1", "Extended PSC1", andrei.extended_psc1, (3, 0.1), block=2),
    P("ext_powell", "Extended Powell", mgh.powell_singular, (3, -1, 0, 1), 0, block=4),
    P("ext_bd1", "Extended Block Diagonal BD1", andrei.bd1, 0.1, 0, block=2),
    P("ext_maratos", "Extended Maratos", andrei.maratos, (1.1, 0.1), block=2),
    P("ext_cliff", "Extended Cliff", andrei.cliff,
      (0, -1), lambda i: len(i) * (1 + np.log(20)) / 40, block=2),
    P("quadratic_diagonal_perturbed", "Quadratic Diagonal Perturbed",
      lambda x: x.sum() ** 2 + _graded(x) / 100, 0.5, 0),
    P("ext_wood", "Extended Wood", mgh.wood, (-3, -1), 0, block=4),
    P("ext_hiebert", "Extended Hiebert", andrei.hiebert, 0, 0, block=2),
    P("qf1", "Quadratic QF1",
      lambda x: _graded(x) / 2 - x[-1], 1, lambda i: -0.5 / len(i)),
    P("ext_qp1", "Extended Quadratic Penalty QP1",
      lambda x: squares(x[:-1] ** 2 - 2, squares(x) - 0.5), 1),
    P("ext_qp2", "Extended Quadratic Penalty QP2",
      lambda x: squares(x[:-1] ** 2 - sin(x[:-1]), squares(x) - 100), 1, 0),
    P("qf2", "Quadratic QF2",
      lambda x: _graded(x**2 - 1) / 2 - x[-1], 0.5),
    P("ext_ep1", "Extended EP1", andrei.ep1, 1.5, block=2),
    P("ext_tridiagonal_2", "Extended Tridiagonal 2", andrei.extended_tridiagonal_2, 1),
    P("bdqrtic", "BDQRTIC", andrei.bdqrtic, 1, smallest=5),
    P("tridia", "TRIDIA", andrei.tridia, 1, 0),
    P("arwhead", "ARWHEAD",
      lambda x: andrei.engval(x[:-1], x[-1]), 1, 0),
    P("nondia", "NONDIA",
      lambda x: (x[0] - 1) ** 2 + 100 * squares(x[0] - x[:-1] ** 2), -1, 0),
    P("nondquar", "NONDQUAR", andrei.nondquar, (1, -1), 0, smallest=3),
    P("dqdrtic", "DQDRTIC",
      lambda x: squares(x[:-2]) + 100 * squares(x[1:-1], x[2:]), 3, 0, smallest=3),
    P("eg2", "EG2",
      lambda x: sin(x[0] - 1 + x[:-1] ** 2).sum() + sin(x[-1] ** 2) / 2, 1),
    *map(_dixmaan, "ABCE"),
    P("partial_perturbed_quadratic", "Partial Perturbed Quadratic",
      lambda x: x[0] ** 2 + _graded(x) + squares(x.cumsum()) / 100, 0.5, 0),
    P("broyden_tridiagonal_andrei", "Broyden Tridiagonal", andrei.broyden_tridiagonal, -1),
    P("almost_perturbed_quadratic", "Almost Perturbed Quadratic",
      lambda x: _graded(x) + (x[0] + x[-1]) ** 2 / 100, 0.5, 0),
    P("tridiagonal_perturbed_quadratic", "Tridiagonal Perturbed Quadratic",
      andrei.perturbed_tridiagonal, 0.5, 0, smallest=3),
    P("edensch", "EDENSCH", andrei.edensch, 0),
    P("vardim", "VARDIM", mgh.variably_dimensioned, lambda i: 1 - i / len(i), 0),
    P("staircase_s1", "STAIRCASE S1",
      lambda x: squares(x[:-1] + x[1:] - x.index[:-1]), 1, 0, confirmed=False),
    P("liarwhd", "LIARWHD",
      lambda x: 4 * squares(x**2 - x[0]) + squares(x - 1), 4, 0),
    P("diagonal_6", "Diagonal 6",
      lambda x: (exp(x) + 1 - x).sum(), 1, lambda i: 2 * len(i), confirmed=False),
    P("dixon3dq", "DIXON3DQ", andrei.string, -1, 0),
    *map(_dixmaan, "FGHIJKLD"),
    P("engval1", "ENGVAL1",
      lambda x: andrei.engval(x[:-1], x[1:]), 2),
    P("fletchcr", "FLETCHCR", andrei.fletchcr, 0, 0),
    P("cosine", "COSINE",
      lambda x: cos(x[:-1] ** 2 - 0.5 * x[1:]).sum(), 1, lambda i: 1 - len(i)),
    P("ext_denschnb", "Extended DENSCHNB", andrei.denschnb, 1, 0, block=2),
    P("ext_denschnf", "Extended DENSCHNF", andrei.denschnf, (2, 0), 0, block=2),
    P("sinquad", "SINQUAD", andrei.sinquad, 0.1, 0, smallest=3),
    P("biggsb1", "BIGGSB1", andrei.string, 0, 0),
    P("ppq2", "Partial Perturbed Quadratic PPQ2",
      lambda x: squares(x.cumsum()) + _graded(x) / 100, 0.5, 0, confirmed=False),
    P("sq1", "Scaled Quadratic SQ1",
      lambda x: _graded(x) / 2, np.copy, 0, confirmed=False),
    P("sq2", "Scaled Quadratic SQ2",
      lambda x: _graded(x) / 2 - x.sum(), np.copy, lambda i: -(0.5 / i).sum(), confirmed=False),
)
# fmt: on
