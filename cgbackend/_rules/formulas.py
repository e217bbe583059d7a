"""The direction rules. Each maps inner products to (a, b, c) in d = a g + b d0 + c y.

g is the new gradient, g0 the previous one, d0 the previous direction, y = g - g0, s = step d0.
A rule may divide by zero or return NaN where it is undefined: the driver then restarts.

[W] Wu 2017. [LY] Li and Yuan 2018. [A] Arzuka et al. 2016. [SL] Sun and Liu 2015.
[LW] Liu and Wang 2011. docs/methods.md has the references and the corrected misprints.
"""

from math import nan, sqrt
from typing import Any, NamedTuple, Self

Coefficients = tuple[float, float, float]


class _InnerProducts(NamedTuple):
    """The part of `Products` that unpacks."""

    gg: float
    gy: float
    yy: float
    gd: float
    dy: float
    dd: float
    g0g0: float
    g0d: float
    #: The previous step length.
    step: float
    #: s.y / s.s of the step before that one; 1 after a restart.
    previous_curvature: float = 1.0


class Products(_InnerProducts):
    """Inner products, over the free variables and in the preconditioner's metric.

    A field is named after its two vectors, with `d` for d0: `gy` is g.y and `g0d` is g0.d0.
    It is a tuple of ten. The function's values `f` and `f0`, new and previous, have only names.
    """

    f: float = nan
    f0: float = nan

    def __new__(cls, *products: float, f: float = nan, f0: float = nan, **named: float) -> Self:
        self = super().__new__(cls, *products, **named)
        self.f, self.f0 = f, f0
        return self

    def _replace(self, /, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), **vars(self), **changes})

    @property
    def gg0(self) -> float:
        return self.gg - self.gy


def _two_term(beta: float) -> Coefficients:
    return -1.0, beta, 0.0


def _three_term(p: Products, denominator: float) -> Coefficients:
    return -1.0, p.gy / denominator, -p.gd / denominator


def _orthogonalised(p: Products, beta: float) -> Coefficients:
    return -1.0 - beta * p.gd / p.gg, beta, 0.0


def _wyl_numerator(p: Products) -> float:
    """Return g.w for w = g - r g0 = (1 - r) g + r y, where r = |g| / |g0|."""
    r = sqrt(p.gg / p.g0g0)
    return max((1 - r) * p.gg + r * p.gy, 0.0)


def _sun_liu_denominator(p: Products, mu: float) -> float:
    return mu * abs(p.gd) + p.g0g0


def ntt_prp(p: Products, gamma1: float, gamma2: float, gamma3: float) -> Coefficients:
    """[W] (2.1): -g + ((g.y) d0 - (g.d0) y) / (gamma1 |g0|^2 + |d0|(gamma2 |y| + gamma3 |g0|))."""
    growth = sqrt(p.dd) * (gamma2 * sqrt(p.yy) + gamma3 * sqrt(p.g0g0))
    return _three_term(p, gamma1 * p.g0g0 + growth)


def mprp(p: Products, c1: float, c2: float) -> Coefficients:
    """[LY] (4): -g + ((g.w) d0 - (g.d0) w) / (c1 |w||d0| + c2 |g0|^2)."""
    r, gw = sqrt(p.gg / p.g0g0), _wyl_numerator(p)
    denominator = c1 * sqrt(2 * gw) * sqrt(p.dd) + c2 * p.g0g0  # |w|^2 = 2 g.w
    along_w = -p.gd / denominator
    return -1.0 + along_w * (1 - r), gw / denominator, along_w * r


def stcg(p: Products) -> Coefficients:
    """[A] (11)-(14): -m g - (s.g / s.y) s + m (y.g / y.y) y, with m = a - sqrt(a^2 - b)."""
    if p.step * p.dy <= 0:
        return nan, nan, nan
    a, b = p.step * p.dd / p.dy, p.step**2 * p.dd / p.yy
    m = b / (a + sqrt(max(a * a - b, 0.0)))  # the printed form cancels
    return -m, -p.step * p.gd / p.dy, m * p.gy / p.yy


def tmprp1(p: Products, mu: float) -> Coefficients:
    """[SL] (13): -(1 + beta g.d0 / |g|^2) g + beta d0; beta = g.y / D, D = mu |g.d0| + |g0|^2."""
    return _orthogonalised(p, p.gy / _sun_liu_denominator(p, mu))


def tmprp1_plus(p: Products, mu: float) -> Coefficients:
    """[SL] Theorem 2.2: `tmprp1` with max(beta, 0)."""
    return _orthogonalised(p, max(p.gy / _sun_liu_denominator(p, mu), 0.0))


def tmprp2(p: Products, mu: float) -> Coefficients:
    """[SL] (14): -g + (g.y / D) d0 - (g.d0 / D) y."""
    return _three_term(p, _sun_liu_denominator(p, mu))


def tmprp3(p: Products, mu: float, t: float, with_s: bool = True) -> Coefficients:
    """[SL] (15)-(16): -g + (g.y / D - t |y|^2 g.d0 / D^2) d0 + (g.d0 / D)(y - s).

    Its Remark 2.4 leaves out s.
    """
    denominator = _sun_liu_denominator(p, mu)
    theta = p.gd / denominator
    return -1.0, (p.gy - t * p.yy * theta) / denominator - with_s * theta * p.step, theta


def vls(p: Products, u: float) -> Coefficients:
    """[LW] (2.3): beta = max(0, -g.y / g0.d0 - u |y|^2 g.d0 / (g0.d0)^2)."""
    return _two_term(max(-(p.gy + u * p.yy * p.gd / p.g0d) / p.g0d, 0.0))


def fr(p: Products) -> Coefficients:
    """Fletcher and Reeves: beta = |g|^2 / |g0|^2."""
    return _two_term(p.gg / p.g0g0)


def prp(p: Products) -> Coefficients:
    """Polak, Ribiere and Polyak: beta = g.y / |g0|^2."""
    return _two_term(p.gy / p.g0g0)


def prp_plus(p: Products) -> Coefficients:
    """Gilbert and Nocedal: beta = max(g.y / |g0|^2, 0)."""
    return _two_term(max(p.gy / p.g0g0, 0.0))


def hs(p: Products) -> Coefficients:
    """Hestenes and Stiefel: beta = g.y / d0.y."""
    return _two_term(p.gy / p.dy)


def dy(p: Products) -> Coefficients:
    """Dai and Yuan: beta = |g|^2 / d0.y."""
    return _two_term(p.gg / p.dy)


def ls(p: Products) -> Coefficients:
    """Liu and Storey: beta = -g.y / g0.d0."""
    return _two_term(-p.gy / p.g0d)


def cd(p: Products) -> Coefficients:
    """Fletcher's conjugate descent: beta = -|g|^2 / g0.d0."""
    return _two_term(-p.gg / p.g0d)


def wyl(p: Products) -> Coefficients:
    """Wei, Yao and Liu: beta = g.w / |g0|^2."""
    return _two_term(_wyl_numerator(p) / p.g0g0)


def hz(p: Products, eta: float) -> Coefficients:
    """Hager and Zhang: beta = (g.y - 2 |y|^2 g.d0 / d0.y) / d0.y >= -1 / (|d0| min(eta, |g0|))."""
    beta = (p.gy - 2 * p.yy * p.gd / p.dy) / p.dy
    return _two_term(max(beta, -1 / (sqrt(p.dd) * min(eta, sqrt(p.g0g0)))))


def ttprp(p: Products) -> Coefficients:
    """Zhang, Zhou and Li, in [W] (1.5): `tmprp2` with mu = 0."""
    return tmprp2(p, 0.0)


def ctprp(p: Products) -> Coefficients:
    """Cheng, in [SL] section 1: `tmprp1` with mu = 0."""
    return tmprp1(p, 0.0)


def tths(p: Products) -> Coefficients:
    """Zhang, Zhou and Li, in [A] section 1: -g + (g.y / s.y) s - (g.s / s.y) y."""
    return _three_term(p, p.dy)


def ttcg(p: Products) -> Coefficients:
    """Andrei, in [A]: -g + (g.y / s.y - (1 + 2 |y|^2 / s.y) s.g / s.y) s - (s.g / s.y) y."""
    theta = p.gd / p.dy
    return -1.0, p.gy / p.dy - (p.step + 2 * p.yy / p.dy) * theta, -theta


def ytprp(p: Products, C: float) -> Coefficients:
    """Yu, Guan and Chen, in [SL] section 1: beta = g.y / |g0|^2 - C |y|^2 g.d0 / |g0|^4."""
    return _two_term((p.gy - C * p.yy * p.gd / p.g0g0) / p.g0g0)


def dtprp(p: Products, mu: float) -> Coefficients:
    """Dai and Wen, in [SL]: beta = (|g|^2 - (|g| / |g0|) |g.g0|) / (mu |g.d0| + |g0|^2)."""
    return _two_term((p.gg - sqrt(p.gg / p.g0g0) * abs(p.gg0)) / _sun_liu_denominator(p, mu))


def dsp_cg(p: Products, C: float) -> Coefficients:
    """Yu, Guan and Chen, in [LW]: (-g + (g.y / E - C |y|^2 g.d0 / E^2) d0) / e.

    e = s.y / s.s, e0 is its previous value and E = |g0|^2 / e0.
    """
    e, denominator = p.dy / (p.step * p.dd), p.g0g0 / p.previous_curvature
    return -1 / e, (p.gy - C * p.yy * p.gd / denominator) / (denominator * e), 0.0


def vfr(p: Products, mu1: float, mu2: float, mu3: float) -> Coefficients:
    """Wei, Li and Qi, in [LW]: beta = mu1 |g|^2 / (mu2 |g.d0| + mu3 |g0|^2)."""
    return _two_term(mu1 * p.gg / (mu2 * abs(p.gd) + mu3 * p.g0g0))


def dl(p: Products, t: float) -> Coefficients:
    """Dai and Liao: beta = (g.y - t g.s) / d0.y, which gives y.d = -t g.s, as in [A] section 3."""
    return _two_term((p.gy - t * p.step * p.gd) / p.dy)


def dk(p: Products, eta: float) -> Coefficients:
    """Dai and Kou: beta = (g.y - |y|^2 g.d0 / d0.y) / d0.y >= eta g.d0 / |d0|^2."""
    return _two_term(max((p.gy - p.yy * p.gd / p.dy) / p.dy, eta * p.gd / p.dd))
