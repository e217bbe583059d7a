"""The formulas and data of Moré, Garbow and Hillstrom's sums of squares.

J. J. Moré, B. S. Garbow and K. E. Hillstrom, "Testing unconstrained optimization software", ACM
Transactions on Mathematical Software 7 (1981) 17-41, section 3. Where the paper leaves the number
m of residuals open, it is the one for which a minimum is published. Functions written over blocks
also serve, extended, in Andrei's collection.
"""

import numpy as np

from cgbackend_bench.problems.algebra import Vec, atan, cos, exp, log, sin, sqrt, squares

# fmt: off
_BARD = (.14, .18, .22, .25, .29, .32, .35, .39, .37, .58, .73, .96, 1.34, 2.10, 4.39)
_GAUSSIAN = (.0009, .0044, .0175, .0540, .1295, .2420, .3521, .3989,
             .3521, .2420, .1295, .0540, .0175, .0044, .0009)
_MEYER = (34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744,
          8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872)
_KOWALIK_Y = (.1957, .1947, .1735, .1600, .0844, .0627, .0456, .0342, .0323, .0235, .0246)
_KOWALIK_U = (4, 2, 1, .5, .25, .167, .125, .1, .0833, .0714, .0625)
_OSBORNE_1 = (.844, .908, .932, .936, .925, .908, .881, .850, .818, .784, .751,
              .718, .685, .658, .628, .603, .580, .558, .538, .522, .506, .490,
              .478, .467, .457, .448, .438, .431, .424, .420, .414, .411, .406)
_OSBORNE_2 = (1.366, 1.191, 1.112, 1.013, .991, .885, .831, .847, .786, .725, .746, .679, .608,
              .655, .616, .606, .602, .626, .651, .724, .649, .649, .694, .644, .624, .661,
              .612, .558, .533, .495, .500, .423, .395, .375, .372, .391, .396, .405, .428,
              .429, .523, .562, .607, .653, .672, .708, .633, .668, .645, .632, .591, .559,
              .597, .625, .739, .710, .729, .720, .636, .581, .428, .292, .162, .098, .054)
# fmt: on


def rosenbrock(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return 100 * squares(v - u**2) + squares(1 - u)


def freudenstein_roth(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return squares(u - 13 + ((5 - v) * v - 2) * v, u - 29 + ((v + 1) * v - 14) * v)


def powell_badly_scaled(x: Vec) -> Vec:
    return squares(1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001)


def brown_badly_scaled(x: Vec) -> Vec:
    return squares(x - (1e6, 2e-6), x[0] * x[1] - 2)


def beale(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return squares(*(y - u * (1 - v**i) for i, y in enumerate((1.5, 2.25, 2.625), 1)))


def jennrich_sampson(x: Vec) -> Vec:
    i = np.arange(1, 11)
    return squares(2 + 2 * i - exp(x[0] * i) - exp(x[1] * i))


def helical_valley(x: Vec) -> Vec:
    radius = sqrt(squares(x[:2]))
    # The half-angle formula gives both of the paper's cases, x_1 > 0 and x_1 < 0.
    theta = 0.25 - atan(x[0] / (radius + x[1])) / np.pi
    return squares(10 * (x[2] - 10 * theta), 10 * (radius - 1), x[2])


def bard(x: Vec) -> Vec:
    u = np.arange(1, 16)
    return squares(_BARD - x[0] - u / (x[1] * (16 - u) + x[2] * np.minimum(u, 16 - u)))


def gaussian(x: Vec) -> Vec:
    t = (8 - np.arange(1, 16)) / 2
    return squares(x[0] * exp(-x[1] * (x[2] - t) ** 2 / 2) - _GAUSSIAN)


def meyer(x: Vec) -> Vec:
    return squares(x[0] * exp(x[1] / (x[2] + 45 + 5 * np.arange(1, 17))) - _MEYER)


def gulf(x: Vec) -> Vec:
    t = np.arange(1, 100) / 100
    y = 25 + (-50 * np.log(t)) ** (2 / 3)
    distance_to_power = exp(x[2] / 2 * log((x[1] - y) ** 2))
    return squares(exp(-distance_to_power / x[0]) - t)


def box_3d(x: Vec) -> Vec:
    t = np.arange(1, 11) / 10
    return squares(exp(x[0] * -t) - exp(x[1] * -t) - x[2] * (np.exp(-t) - np.exp(-10 * t)))


def powell_singular(x: Vec) -> Vec:
    a, b, c, d = x.blocks(4)
    return squares(a + 10 * b, (b - 2 * c) ** 2) + 5 * squares(c - d) + 10 * squares((a - d) ** 2)


def wood(x: Vec) -> Vec:
    a, b, c, d = x.blocks(4)
    valleys = 100 * squares(b - a**2) + 90 * squares(d - c**2) + squares(1 - a, 1 - c)
    return valleys + 10 * squares(b + d - 2) + 0.1 * squares(b - d)


def kowalik_osborne(x: Vec) -> Vec:
    u = np.array(_KOWALIK_U)
    return squares(_KOWALIK_Y - x[0] * (x[1] + u) * u / ((x[2] + u) * u + x[3]))


def brown_dennis(x: Vec) -> Vec:
    t = np.arange(1, 21) / 5
    return squares((x[0] + x[1] * t - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2)


def osborne_1(x: Vec) -> Vec:
    t = 10 * np.arange(33)
    return squares(_OSBORNE_1 - x[0] - x[1] * exp(x[3] * -t) - x[2] * exp(x[4] * -t))


def biggs_exp6(x: Vec) -> Vec:
    t = np.arange(1, 14) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return squares(x[2] * exp(x[0] * -t) - x[3] * exp(x[1] * -t) + x[5] * exp(x[4] * -t) - y)


def osborne_2(x: Vec) -> Vec:
    t = np.arange(65) / 10
    peaks = (x[k] * exp(-x[k + 4] * (x[k + 7] - t) ** 2) for k in (1, 2, 3))
    return squares(sum(peaks, x[0] * exp(x[4] * -t)) - _OSBORNE_2)


def watson(x: Vec) -> Vec:
    t = np.arange(1, 30) / 29
    value = sum((x[j] * t**j for j in range(1, len(x))), x[0])
    slope = sum((x[j] * (j * t ** (j - 1)) for j in range(2, len(x))), x[1])
    return squares(slope - value**2 - 1, x[0], x[1] - x[0] ** 2 - 1)


def penalty_1(x: Vec) -> Vec:
    return 1e-5 * squares(x - 1) + (squares(x) - 0.25) ** 2


def penalty_2(x: Vec) -> Vec:
    e, y = exp(x / 10), np.exp(x.index / 10)
    small = squares(e[1:] + e[:-1] - (y[1:] + y[:-1]), e[1:] - np.exp(-0.1))
    return 1e-5 * small + squares(x[0] - 0.2, (x**2).dot(x.index[::-1]) - 1)


def variably_dimensioned(x: Vec) -> Vec:
    weighted = (x - 1).dot(x.index).shared()
    return squares(x - 1, weighted, weighted**2)


def trigonometric(x: Vec) -> Vec:
    versine = 1 - cos(x)  # summing these avoids the cancellation in n - sum(cos x)
    return squares(versine.sum().shared() + versine * x.index - sin(x))


def brown_almost_linear(x: Vec) -> Vec:
    return squares(x[:-1] + (x.sum() - (len(x) + 1)).shared(), x.product() - 1)


def boundary_value(x: Vec) -> Vec:
    h = 1 / (len(x) + 1)
    return squares(2 * x - x.shifted(-1) - x.shifted(1) + h**2 / 2 * (x + (h * x.index + 1)) ** 3)


def integral_equation(x: Vec) -> Vec:
    h = 1 / (len(x) + 1)
    t = h * x.index
    cubes = (x + (t + 1)) ** 3
    below, rest = (cubes * t).cumsum(), (cubes * (1 - t)).cumsum()
    return squares(x + h / 2 * (below * (1 - t) + (rest[-1] - rest) * t))


def broyden_tridiagonal(x: Vec) -> Vec:
    return squares((3 - 2 * x) * x - x.shifted(-1) - 2 * x.shifted(1) + 1)


def broyden_banded(x: Vec) -> Vec:
    q = x * (1 + x)
    return squares(x * (2 + 5 * x**2) + 1 - sum((q.shifted(k) for k in range(-5, 0)), q.shifted(1)))


def linear_full_rank(x: Vec) -> Vec:
    """With m = 2n, as in the two below: the last n residuals are equal."""
    common = (x.sum() / len(x) + 1).shared()
    return squares(x - common) + len(x) * common**2


def linear_rank_1(x: Vec) -> Vec:
    return squares(x.dot(x.index).shared() * np.arange(1, 2 * len(x) + 1) - 1)


def linear_rank_1_zeros(x: Vec) -> Vec:
    return 2 + squares(x[1:-1].dot(x.index[1:-1]).shared() * np.arange(1, 2 * len(x) - 1) - 1)


def chebyquad(x: Vec) -> Vec:
    """With m = n, so the work grows as n squared."""
    y = 2 * x - 1
    previous, current, errors = x.lift(1), y, []
    for i in range(1, len(x) + 1):
        integral = 0 if i % 2 else -1 / (i * i - 1)
        errors.append(current.sum() / len(x) - integral)
        previous, current = current, (2 * y * current - previous).shared()
    return squares(errors[0].join(*errors[1:]))
