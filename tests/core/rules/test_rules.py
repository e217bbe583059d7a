"""Each rule's formula and guarantee."""

import math

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import cgbackend
from cgbackend import Products
from cgbackend._rules import formulas as _rules
from core.formulas import PARAMETERS, RULES, direction
from core.problems import Quadratic, trace


def ours(name, g, g0, d0, step, e0=1.0, **parameters):
    y = g - g0
    pairs = (g, g), (g, y), (y, y), (g, d0), (d0, y), (d0, d0), (g0, g0), (g0, d0)
    products = Products(*(float(u @ v) for u, v in pairs), step, e0)
    a, b, c = getattr(_rules, name)(products, **parameters)
    return a * g + b * d0 + c * y


def situations(seed, count=200):
    """Yield g, g0, a downhill d0 and a step, of unrelated sizes."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        g, g0, d0 = random.normal(size=(3, 5)) * 10 ** random.uniform(-1.5, 1.5, (3, 1))
        yield g, g0, -np.sign(g0 @ d0) * d0, 10 ** random.uniform(-2, 1)


# With step 1/2: |g0| = 14, |g| = 13, |y| = 15, |d0| = 5, g.y = 99, g.d0 = 16, d0.y = 72,
# g0.d0 = -56, g.g0 = 70, s.y = 36, s.g = 8, w = (-8, 12), g.w = 104, and D = 200 for mu = 1/4.
G0, G, D0, Y, S = np.array([[14, 0], [5, 12], [-4, 3], [-9, 12], [-2, 1.5]])
THIRD_TERM = np.array([-252, 105])  # 99 d0 - 16 y
WORKED = {
    "ntt_prp": -G + THIRD_TERM / (392 + 375 + 210),
    "mprp": -G + np.array([-288, 120]) / (1.5 * math.sqrt(208) + 98),
    "stcg": -G / 8 - 2 / 9 * S + 0.055 * Y,  # a = 25/144, b = 1/36, m = 1/8
    "tmprp1": -(1 + 7.92 / 169) * G + 0.495 * D0,
    "tmprp1_plus": -(1 + 7.92 / 169) * G + 0.495 * D0,
    "tmprp2": [-6.26, -11.475],
    "tmprp3": [-6.82, -10.215],  # beta = 0.315, and 0.08 (y - s)
    "vls": -G + (99 / 56 - 1800 / 3136) * D0,
    "fr": -G + 169 / 196 * D0,
    "prp": -G + 99 / 196 * D0,
    "prp_plus": -G + 99 / 196 * D0,
    "hs": [-10.5, -7.875],
    "dy": -G + 169 / 72 * D0,
    "ls": -G + 99 / 56 * D0,
    "cd": -G + 169 / 56 * D0,
    "wyl": -G + 104 / 196 * D0,
    "hz": -G - D0 / 72,
    "ttprp": -G + THIRD_TERM / 196,
    "ctprp": -(1 + 1584 / 33124) * G + 99 / 196 * D0,
    "tths": -G + THIRD_TERM / 72,
    "ttcg": -G - S / 4 - 2 / 9 * Y,
    "ytprp": -G + (99 / 196 - 1800 / 38416) * D0,
    "dtprp": -G + 104 / 216 * D0,
    "dsp_cg": (-G + (99 / 98 - 1800 / 9604) * D0) / 5.76,  # e0 = 2
    "vfr": -G + 253.5 / 620 * D0,
    "dl": -G + 97 / 72 * D0,
    "dk": -G + 49 / 72 * D0,
}


def test_the_methods_are_the_built_in_rules():
    assert cgbackend.methods()[: len(RULES)] == RULES == list(WORKED)


@pytest.mark.parametrize("name", RULES)
def test_worked_example(name):
    assert_allclose(ours(name, G, G0, D0, 0.5, 2.0, **PARAMETERS[name]), WORKED[name], rtol=1e-13)


@pytest.mark.parametrize("name", ["prp_plus", "tmprp1_plus", "vls"])
def test_a_negative_beta_is_cut_to_zero(name):
    g = np.array([3.0, 4.0])  # g.y = -17, g.d0 = 0
    assert_allclose(ours(name, g, G0, D0, 0.5, **PARAMETERS[name]), -g)


def test_hz_is_cut_from_below():
    assert_allclose(ours("hz", G, G0, D0, 0.5, eta=1e3), -G - D0 / 72)  # the floor is -1/70
    assert_allclose(ours("hz", G, G0, 2 * D0, 0.5, eta=1e3), -G - 2 * D0 / 144)
    assert_allclose(ours("hz", 10 * G, 10 * G0, D0, 0.5, eta=10), -10 * G - D0 / 50)
    assert_allclose(ours("hz", 10 * G, 10 * G0, D0, 0.5, eta=1e3), -10 * G - D0 / 700)


@pytest.mark.parametrize("name", RULES)
def test_agrees_with_the_vector_formula(name):
    for g, g0, d0, step in situations(1):
        expected = direction(name, g, g0, d0, step * d0, 0.7, **PARAMETERS[name])
        found = ours(name, g, g0, d0, step, 0.7, **PARAMETERS[name])
        assert_allclose(found, expected, rtol=0, atol=1e-8 * np.nan_to_num(norm(expected)))


@pytest.mark.parametrize(
    "name", ["ntt_prp", "mprp", "tmprp1", "tmprp1_plus", "tmprp2", "ttprp", "ctprp", "tths"]
)
def test_the_slope_is_that_of_steepest_descent(name):
    for g, g0, d0, step in situations(2):
        d = ours(name, g, g0, d0, step, **PARAMETERS[name])
        assert g @ d == pytest.approx(-g @ g, abs=1e-10 * norm(g) * norm(d))


@pytest.mark.parametrize(
    ("name", "parameters", "share"),
    [
        ("tmprp3", {"mu": 1e-4, "t": 1.1}, 1 - 1 / 1.1),
        ("tmprp3", {"mu": 2.0, "t": 4.0}, 3 / 4),
        ("vls", {"u": 0.26}, 1 - 1 / 1.04),
        ("vls", {"u": 0.5}, 1 / 2),
        ("hz", {"eta": 0.01}, 7 / 8),
        ("tmprp3", {"mu": 1e-4, "t": 1.1, "with_s": False}, 1 - 1 / 1.1),
        ("dk", {"eta": 0.5}, 1 / 2),
        ("dk", {"eta": 0.1}, 3 / 4),
        ("ytprp", {"C": 0.5}, 1 / 2),
        ("dtprp", {"mu": 1.2}, 1 - 1 / 1.2),
        ("vfr", {"mu1": 1.0, "mu2": 1.1, "mu3": 1.0}, 1 - 1 / 1.1),
    ],
)
def test_sufficient_descent_whatever_the_step(name, parameters, share):
    for g, g0, d0, step in situations(3, 1000):
        assert g @ ours(name, g, g0, d0, step, **parameters) <= -share * (g @ g) * (1 - 1e-9)


@pytest.mark.parametrize("constant", [0.01, 0.3, 5.0])
def test_the_direction_stays_in_a_trust_region(constant):
    for g, g0, d0, step in situations(4):
        wu = ours("ntt_prp", g, g0, d0, step, gamma1=1e-8, gamma2=constant, gamma3=1e-8)
        li_yuan = ours("mprp", g, g0, d0, step, c1=constant, c2=1e-8)
        assert max(norm(wu), norm(li_yuan)) <= (1 + 2 / constant) * norm(g)


def test_stcg_is_conjugate_and_downhill_or_undefined():
    for g, g0, d0, step in situations(5):
        d, y = ours("stcg", g, g0, d0, step), g - g0
        if d0 @ y > 0:
            assert y @ d == pytest.approx(-step * d0 @ g, abs=1e-10 * norm(y) * norm(d))
            assert g @ d < 0
        else:
            assert np.isnan(d).all()


def test_dl_meets_its_conjugacy_condition():
    for g, g0, d0, step in situations(6):
        d, y = ours("dl", g, g0, d0, step, t=0.3), g - g0
        assert y @ d == pytest.approx(-0.3 * step * d0 @ g, abs=1e-10 * norm(y) * norm(d))


def test_tmprp3_without_s_is_sun_and_lius_remark():
    assert_allclose(ours("tmprp3", G, G0, D0, 0.5, mu=0.25, t=2, with_s=False), [-6.98, -10.095])


def test_stcg_keeps_its_digits_where_the_printed_form_cancels():
    products = Products(gg=1, gy=1, yy=1, gd=0, dy=1e-10, dd=1, g0g0=1, g0d=-1e-10, step=1)
    assert _rules.stcg(products)[0] == pytest.approx(-0.5e-10, rel=1e-12)  # m tends to b / 2a


def linear_cg(matrix, right, count):
    x, residual = np.zeros(len(right)), right
    d = residual
    for _ in range(count):
        step = residual @ residual / (d @ matrix @ d)
        x, before, residual = x + step * d, residual, residual - step * matrix @ d
        d = residual + (residual @ residual) / (before @ before) * d
        yield x


# With exact steps, every rule but these two is linear CG, given constants that switch off its
# safeguard.
NOT_CONJUGATE = {"stcg", "dsp_cg"}
NEUTRAL = {
    "ntt_prp": {"gamma1": 1, "gamma2": 1e-14, "gamma3": 1e-14},
    "mprp": {"c1": 1e-14, "c2": 1},
    "vfr": {"mu1": 1, "mu3": 1},
}


@pytest.mark.parametrize("interpolate", [False, True])
@pytest.mark.parametrize("name", [name for name in RULES if name not in NOT_CONJUGATE])
def test_exact_steps_on_a_quadratic_are_linear_cg(name, interpolate):
    problem = Quadratic(8, 30)
    exact = {"delta": 1e-10, "sigma": 1e-9, "interpolate": interpolate, "preconditioner": "none"}
    options = {**exact, **NEUTRAL.get(name, {}), "tol": 1e-6}
    result, steps = trace(problem.fun, problem.jac, problem.x0, name, **options)
    expected = list(linear_cg(problem.matrix, problem.matrix @ problem.solution, 8))
    assert (result.status, result.nit, result.restarts) == ("converged", 8, 0)
    assert_allclose([step.new_x for step in steps], expected, atol=1e-7)
