"""The longer formulas of Andrei's collection; `_andrei` holds the table and the short ones.

N. Andrei, "An unconstrained optimization test functions collection", Advanced Modeling and
Optimization 10 (2008) 147-161. An "extended" function repeats a small one over blocks of x.
"""

from cgbackend_bench.problems.algebra import Formula, Vec, cos, exp, sin, squares


def white_holst(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return 100 * squares(v - u**3) + squares(1 - u)


def tridiagonal_1(u: Vec, v: Vec) -> Vec:
    return squares(u + v - 3, (u - v + 1) ** 2)


def three_exponentials(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return (exp(u + 3 * v - 0.1) + exp(u - 3 * v - 0.1) + exp(-u - 0.1)).sum()


def generalized_tridiagonal_2(x: Vec) -> Vec:
    return squares((5 - 3 * x - x**2) * x - x.shifted(-1) - 3 * x.shifted(1) + 1)


def himmelblau(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return squares(u**2 + v - 11, u + v**2 - 7)


def generalized_psc1(x: Vec) -> Vec:
    u, v = x[:-1], x[1:]
    return squares(u**2 + v**2 + u * v, sin(u), cos(u))


def extended_psc1(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return squares(u**2 + v**2 + u * v, sin(u), cos(v))


def bd1(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return squares(u**2 + v**2 - 2, exp(u - 1) - v)


def maratos(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return u.sum() + 100 * squares(u**2 + v**2 - 1)


def cliff(x: Vec) -> Vec:
    u, v = x.blocks(2)
    gap = u - v
    return (((u - 3) / 100) ** 2 - gap + exp(20 * gap)).sum()


def hiebert(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return squares(u - 10, u * v - 50000)


def ep1(x: Vec) -> Vec:
    u, v = x.blocks(2)
    gap = u - v
    return squares(exp(gap) - 5, gap * (gap - 11))


def extended_tridiagonal_2(x: Vec) -> Vec:
    u, v = x[:-1], x[1:]
    return squares(u * v - 1) + 0.1 * (u + 1).dot(v + 1)


def bdqrtic(x: Vec) -> Vec:
    q = x**2
    return squares(3 - 4 * x[:-4], q[:-4] + 2 * q[1:-3] + 3 * q[2:-2] + 4 * q[3:-1] + 5 * q[-1])


def tridia(x: Vec) -> Vec:
    return (x[0] - 1) ** 2 + ((2 * x[1:] - x[:-1]) ** 2).dot(x.index[1:])


def engval(u: Vec, v: Vec) -> Vec:
    """ENGVAL1 pairs each variable with the next, ARWHEAD with the last."""
    return ((u**2 + v**2) ** 2 - 4 * u + 3).sum()


def nondquar(x: Vec) -> Vec:
    return squares(x[0] - x[1], (x[:-2] + x[1:-1] + x[-1]) ** 2, x[-2] + x[-1])


def dixmaan(beta: float, gamma: float, power: int) -> Formula:
    """Dixon and Maany's family, in which alpha = 1, delta = gamma, k1 = k4 and k2 = k3 = 0."""

    def formula(x: Vec) -> Vec:
        m, q = len(x) // 3, x**2
        weights = (x.index / len(x)) ** power
        value = (
            1
            + q.dot(weights)
            + gamma * q[: 2 * m].dot(q[m:] ** 2)
            + gamma * (x[:m] * x[2 * m :]).dot(weights[:m])
        )
        return value + beta * q[:-1].dot((x[1:] + q[1:]) ** 2) if beta else value

    return formula


def broyden_tridiagonal(x: Vec) -> Vec:
    """Andrei's first residual lacks the terms 1 - 2 x_2 of Broyden's."""
    own = (3 - 2 * x) * x
    return squares(own[0], own[1:] - x[:-1] - 2 * x[1:].shifted(1) + 1)


def perturbed_tridiagonal(x: Vec) -> Vec:
    return squares(x[0], x[:-2] + x[1:-1] + x[2:]) + (x[1:-1] ** 2).dot(x.index[1:-1])


def edensch(x: Vec) -> Vec:
    u, v = x[:-1] - 2, x[1:]
    return 16 + squares(u**2, u * v, v + 1)


def string(x: Vec) -> Vec:
    """DIXON3DQ and BIGGSB1, which differ only in their starts."""
    return squares(x[0] - 1, x[1:] - x[:-1], x[-1] - 1)


def fletchcr(x: Vec) -> Vec:
    u, v = x[:-1], x[1:]
    return 100 * squares(v - u + 1 - u**2)


def denschnb(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return squares(u - 2, (u - 2) * v, v + 1)


def denschnf(x: Vec) -> Vec:
    u, v = x.blocks(2)
    return squares(2 * (u + v) ** 2 + (u - v) ** 2 - 8, 5 * u**2 + (v - 3) ** 2 - 9)


def sinquad(x: Vec) -> Vec:
    first, inner, last = x[0], x[1:-1], x[-1]
    return squares((first - 1) ** 2, sin(inner - last) - first**2 + inner**2, last**2 - first**2)
