"""The limits in docs/limits.md hold, at their real values where a test can afford them."""

from functools import reduce
from pathlib import Path

import casadi
import numpy as np
import pytest
import scipy.sparse as sp

from ampl_files import with_objective
from cgbackend import OptionError, minimize
from cgbackend._precondition import choice as _escalation
from cgbackend._scipy import callables as _callables
from cgbackend_ampl._executable.cli import main
from cgbackend_ampl._reader import model as _model
from cgbackend_casadi import nlpsol
from cgbackend_casadi.terms import _builder as _terms
from cgbackend_casadi.terms import _layers as _terms_layers
from cgbackend_pyomo._translate import walk as _walk


def test_the_page_has_the_codes_limits():
    page = (Path(__file__).resolve().parents[1] / "docs" / "limits.md").read_text(encoding="utf-8")
    for limit in (
        f"{_terms_layers.MAX_LEVELS:,} nonlinear operations",
        f"{_walk.MAX_DEPTH:,} expression nodes",
        f"{_terms.MAX_NODES:,} variables and operations",
        f"{_model.MAX_FILE_BYTES / 2**30:g} GiB in a file",
        f"{_callables._MAX_DENSE_HESSIAN:,} variables for a Hessian",
        f"{_escalation._MAX_FACTOR_ENTRIES:,.0f} entries in a factor",
    ):
        assert f"| {limit}" in page


def refusal_of(path, capsys):
    assert main([str(path), "-AMPL"]) == 1
    assert not path.with_suffix(".sol").exists()
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_the_executable_refuses_too_deep_a_file(tmp_path, capsys):
    path = tmp_path / "deep.nl"
    path.write_text(with_objective("o41 " * 100_001 + "v0"))
    assert "more than 100000 operations deep" in refusal_of(path, capsys)


def test_the_executable_refuses_too_large_a_file(tmp_path, capsys):
    path = tmp_path / "large.nl"
    with path.open("wb") as file:
        file.truncate(2**30 + 1)  # a hole, which takes no room on the disk
    line = refusal_of(path, capsys)
    path.unlink()
    assert "larger than the limit" in line


@pytest.mark.parametrize("add", [_terms.Terms.inputs, _terms.Terms.forms])
def test_too_many_terms_are_refused(add, monkeypatch):
    monkeypatch.setattr(_terms, "MAX_NODES", 10)
    terms = _terms.Terms()
    add(terms, 10)
    with pytest.raises(ValueError, match="more than 10 variables"):
        add(terms, 1)


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_casadi_graphs_may_be_deeper_than_terms(kind):
    x = kind.sym("x")
    chain = reduce(lambda e, _: casadi.sin(e), range(100_001), x)
    solver = nlpsol("S", "ntt_prp", {"x": x, "f": chain + (x - 1) ** 2}, {"print_time": False})
    # So many sines flatten every slope away from 0.
    assert float(solver(x0=2)["x"]) == pytest.approx(1, abs=1e-4)
    assert solver.stats()["success"]


def test_a_hessian_by_differences_is_refused_past_its_size():
    def solve(n):
        options = {"preconditioner": "hessian"}
        return minimize(lambda x: (x @ x, 2 * x), np.zeros(n), jac=True, options=options)

    assert solve(2000).success
    with pytest.raises(OptionError, match="needs a Hessian"):
        solve(2001)


def test_auto_does_without_too_large_a_factor(monkeypatch):
    n = 1000
    matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    load = np.full(n, 1 / n**2)

    def solve():
        return minimize(
            lambda x: x @ (matrix @ x / 2 - load),
            np.zeros(n),
            jac=lambda x: matrix @ x - load,
            hess=lambda x: matrix,
        )

    assert solve().preconditioner == "hessian"
    monkeypatch.setattr(_escalation, "_MAX_FACTOR_ENTRIES", n // 2)
    result = solve()
    assert result.success and result.preconditioner != "hessian"


@pytest.mark.parametrize(("bound", "status"), [(9e18, "converged"), (1e19, "unbounded")])
def test_a_huge_bound_is_no_bound(bound, status):
    assert minimize(lambda x: -x[0], [0], jac=lambda x: [-1], bounds=[(0, bound)]).status == status
