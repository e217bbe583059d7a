import csv
import re
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from cgbackend_bench.problems import ANDREI, MGH, MGH_INSTANCES
from cgbackend_bench.problems.algebra import CasadiBackend, Vec

ALL = ANDREI | MGH
QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-12}}


def function(name, n):
    nlp = ALL[name].casadi(n)
    return ca.Function("f", [nlp["x"]], [nlp["f"]])


def test_counts():
    assert (len(ANDREI), len(MGH), len(ALL)) == (74, 35, 109)
    assert len(set(MGH_INSTANCES)) == 78
    assert {name for name, _ in MGH_INSTANCES} == set(MGH)
    assert all(MGH[name].size(n) == n for name, n in MGH_INSTANCES)


def test_andrei_follows_the_published_table(shared):
    def words(title):
        return set(re.findall(r"[a-z]+|\d+", title.lower())) - {"and"}

    with open(shared / "papers" / "li-yuan-2018-table1.csv") as table:
        titles = [row["problem"] for row in csv.DictReader(table) if row["n"] == "6000"]
    for problem, title in zip(ANDREI.values(), titles, strict=True):
        assert words(problem.title) <= words(title)


def test_docs_name_every_problem_and_mark_the_unconfirmed():
    page = (Path(__file__).parents[3] / "docs" / "collections.md").read_text(encoding="utf-8")
    assert set(ALL) <= set(re.findall(r"`(\w+)`", page))
    section = page.split("## Not confirmed")[1].split("\n## ")[0]
    marked = set(re.findall(r"^\| `(\w+)`", section, re.MULTILINE))
    assert marked == {name for name, problem in ALL.items() if not problem.confirmed}


@pytest.mark.parametrize(
    ("name", "asked", "size"),
    [
        ("ext_rosenbrock", 7, 6),
        ("ext_powell", 7, 8),
        ("ext_powell", 1, 4),
        ("dixmaana", 100_000, 99_999),
        ("bdqrtic", 2, 5),
        ("wood", 1000, 4),
        ("watson", 1000, 31),
    ],
)
def test_size(name, asked, size):
    problem = ALL[name]
    assert problem.size(asked) == problem.start(asked).size == size
    assert problem.casadi(asked)["x"].shape == (size, 1)


def test_bad_size():
    with pytest.raises(ValueError, match="tridia must be at least 1"):
        ANDREI["tridia"].casadi(0)


@pytest.mark.parametrize("name", ALL)
def test_casadi_and_pyomo_agree(name):
    for n in (1, 13):
        model, f = ALL[name].pyomo(n), function(name, n)
        start = ALL[name].start(n)
        assert [v.value for v in model.x.values()] == start.tolist()
        x = start + np.random.default_rng(n).uniform(0, 0.1, start.size)
        model.x.set_values(dict(enumerate(x.tolist())))
        assert pyo.value(model.objective) == pytest.approx(float(f(x)), rel=1e-11)


@pytest.mark.parametrize("name", [*ANDREI, "integral_equation", "brown_almost_linear"])
def test_graph_stays_small(name):
    assert function(name, 12_000).n_nodes() < 400


@pytest.mark.parametrize("n", [1, 2, 3, 8, 13, 100])
def test_algebra_against_numpy(n):
    values, symbol = np.random.default_rng(n).uniform(0.5, 1.5, n), ca.MX.sym("x", n)
    x, padded = Vec(symbol, CasadiBackend()), np.pad(values, 3)
    for vector, expected in [
        (x.cumsum(), values.cumsum()),
        (x.product(), values.prod()),
        (x**7, values**7),
        (x.shifted(3), padded[6:]),
        (x.shifted(-3), padded[:n]),
        (x.index / x - x[-1], np.arange(1, n + 1) / values - values[-1]),
    ]:
        result = ca.Function("f", [symbol], [vector.data])(values)
        np.testing.assert_allclose(result.full().ravel(), expected, rtol=1e-12)


CUTE = {
    **{name: name for name in ("arwhead", "biggsb1", "dixmaana", "dixmaanc", "dixmaane")},
    **{name: name for name in ("dqdrtic", "edensch", "eg2", "engval1", "fletchcr", "gulf")},
    "arglinb": "linear_rank_1",
    "box3": "box_3d",
    "brownal": "brown_almost_linear",
    "brownden": "brown_dennis",
    "cliff": "ext_cliff",
    "jensmp": "jennrich_sampson",
}


@pytest.mark.parametrize(("stub", "name"), CUTE.items())
def test_against_cute(shared, stub, name):
    cute = ca.NlpBuilder()
    cute.import_nl(str(shared / "cute" / f"{stub}.nl"))
    n = len(cute.x)
    x = np.random.default_rng(0).uniform(0.5, 1.5, n)
    expected = float(ca.Function("f", [ca.vcat(cute.x)], [cute.f])(x))
    assert float(function(name, n)(x)) == pytest.approx(expected, rel=1e-9)
    if stub not in ("box3", "eg2"):  # CUTE starts these elsewhere
        np.testing.assert_allclose(ALL[name].start(n), cute.x_init)


# From their standard starts these end in local minima.
NEARER = {
    "freudenstein_roth": [5.1, 4.1],
    "ext_freudenstein_roth": [5.1, 4.1] * 6,
    "trigonometric": 1e-3,
    "ext_trigonometric": 1e-3,
    "nondia": 0.9,
}
KNOWN = [
    (name, n)
    for name, problem in ALL.items()
    for n in (problem.least if isinstance(problem.least, dict) else [12])
    if problem.minimum(n) is not None
]


@pytest.mark.parametrize(("name", "n"), KNOWN)
def test_ipopt_reaches_the_minimum(name, n):
    problem = ALL[name]
    solver = ca.nlpsol("S", "ipopt", problem.casadi(n), QUIET)
    found = float(solver(x0=NEARER.get(name, problem.start(n)))["f"])
    assert found == pytest.approx(problem.minimum(n), rel=1e-5, abs=1e-14)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rosenbrock", 24.2),
        ("freudenstein_roth", 400.5),
        ("powell_badly_scaled", 1.135262),
        ("brown_badly_scaled", 9.99998e11),
        ("beale", 14.203125),
        ("helical_valley", 2500),
        ("box_3d", 1031.154),
        ("powell_singular", 215),
        ("wood", 19192),
        ("biggs_exp6", 0.7790701),
        ("variably_dimensioned", 2198551),
        ("trigonometric", 7.075759e-3),
        ("boundary_value", 7.885191e-4),
        ("integral_equation", 6.341684e-2),
        ("broyden_tridiagonal", 21),
        ("broyden_banded", 360),
    ],
)
def test_value_at_the_start(name, value):
    """A least value of 0 says little about a formula, so pin a second point."""
    assert float(function(name, 10)(MGH[name].start(10))) == pytest.approx(value, rel=1e-6)


def test_broyden_band():
    # The standard start makes every term of the band vanish.
    x = np.random.default_rng(0).normal(size=10)
    residuals = [
        x[i] * (2 + 5 * x[i] ** 2)
        + 1
        - sum(x[j] * (1 + x[j]) for j in range(10) if j != i and i - 5 <= j <= i + 1)
        for i in range(10)
    ]
    assert float(function("broyden_banded", 10)(x)) == pytest.approx(np.dot(residuals, residuals))


def test_pyomo_model_solves_with_ipopt(ipopt_executable):
    model = MGH["integral_equation"].pyomo(20)
    results = pyo.SolverFactory("ipopt", executable=ipopt_executable).solve(model)
    assert pyo.check_optimal_termination(results)
    assert pyo.value(model.objective) < 1e-14
