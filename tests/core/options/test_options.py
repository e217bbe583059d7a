import numpy as np
import pytest

from cgbackend import OptionError, minimize
from core.problems import HS71, Convex, solve_rosenbrock


def history(**options):
    return solve_rosenbrock(options={"preconditioner": "none", **options}).history


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ({"tol": "1e-2", "gamma2": "0.01"}, {"tol": 1e-2, "gamma2": 0.01}),
        ({"max_iter": "5"}, {"max_iter": 5}),
        ({"max_iter": 5.0}, {"max_iter": 5}),
        ({"maxiter": np.int32(5)}, {"max_iter": 5}),
        ({"maxiter": 5, "max_iter": 9}, {"max_iter": 5}),
        ({"maxfun": 9}, {"max_eval": 9}),
        ({"maxfev": 9}, {"max_eval": 9}),
        ({"max_cpu_time": 0}, {"max_wall_time": 0}),
        ({"gtol": 0.1}, {"tol": 0.1}),
        ({"accelerate": "yes"}, {"accelerate": True}),
        ({"accelerate": 1.0}, {"accelerate": True}),
    ],
)
def test_spellings(written, meant):
    assert history(**written) == history(**meant) != history()


def test_spellings_of_the_defaults():
    same = {"tol": None, "max_iter": np.inf, "dual_inf_tol": "inf", "norm": np.inf, "sb": "yes"}
    assert history(**same, accelerate="no", disp="no") == history()


def test_tol_in_the_options_overrides_the_argument():
    loose, tight = solve_rosenbrock(tol=1.0), solve_rosenbrock()
    assert loose.nit < tight.nit
    assert solve_rosenbrock(tol=1.0, options={"gtol": 1e-8}).history == tight.history
    assert solve_rosenbrock(tol=1.0, options={"gtol": None, "tol": None}).history == loose.history


@pytest.mark.parametrize("norm", [2, 2.0, "2"])
def test_the_2_norm(norm):
    problem = Convex(100, 30)
    result = minimize(problem.fun, problem.x0, jac=problem.jac, tol=1e-3, options={"norm": norm})
    assert result.success and np.linalg.norm(problem.jac(result.x)) <= 1e-3


def test_constr_viol_tol_is_kept_when_tol_is_loose():
    result = minimize(**HS71, tol=1e-2, options={"constr_viol_tol": 1e-10})
    assert result.status == "converged" and abs(result.x @ result.x - 40) <= 1e-10


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("ntt_prp", {"max_itr": 1}, "Did you mean 'max_iter'"),
        ("ntt_prp", {"gama1": 1}, "Did you mean 'gamma1'"),
        ("ntt_prp", {"mu_stratgy": "adaptive"}, "Did you mean 'mu_strategy'"),
        ("ntt_prp", {"u": 1}, "parameter of vls"),
        ("ntt_prp", {"tol": -1}, "tol must be a number of at least 0, not -1"),
        ("ntt_prp", {"tol": np.nan}, "tol must be"),
        ("ntt_prp", {"tol": "small"}, "tol must be"),
        ("ntt_prp", {"max_iter": 2.5}, "whole number"),
        ("ntt_prp", {"max_iter": True}, "whole number"),
        ("ntt_prp", {"accelerate": "maybe"}, "true or false"),
        ("ntt_prp", {"line_search": "wolf"}, "one of strong_wolfe, wolfe"),
        ("ntt_prp", {"delta": 0.5, "sigma": 0.1}, "sigma must exceed delta"),
        ("ntt_prp", {"delta1": 0.5}, "delta1 must be less than delta"),
        ("ntt_prp", {"p1": 0.9}, "p1 must not exceed p2"),
        ("ntt_prp", {"obj_scaling_factor": 0}, "other than 0"),
        ("ntt_prp", {"gamma2": 0}, "gamma3 > 0"),
        ("tmprp3", {"t": 1}, "t > 1"),
        ("vls", {"u": 0.25}, "u > 1/4"),
        ("vfr", {"mu1": 5}, "mu2 > mu1"),
    ],
)
def test_a_bad_option_names_its_cause(method, options, cause):
    with pytest.raises(OptionError, match=cause):
        solve_rosenbrock(method=method, options=options)


def test_ipopts_other_options_are_ignored_with_one_warning():
    with pytest.warns(UserWarning, match="mu_strategy, linear_solver, ma57_pivtol") as caught:
        found = history(mu_strategy="adaptive", linear_solver="ma57", ma57_pivtol=0.1)
    assert len(caught) == 1
    assert found == history()


def table(log):
    return [line.split() for line in log.splitlines() if line[:6].strip().isdigit()]


@pytest.mark.parametrize("options", [{"print_level": 5}, {"disp": True}])
def test_the_log_is_the_history(options, capsys):
    result = minimize(**HS71, options=options)
    log = capsys.readouterr().out
    expected = [
        (r.nit, r.fun, r.feasibility, r.stationarity, r.direction_norm, r.step, r.nfev)
        for r in result.history
    ]
    np.testing.assert_allclose(
        np.array([row[:7] for row in table(log)], dtype=float), expected, rtol=1e-2
    )
    assert "iter objective inf_pr inf_du ||d|| alpha evals" in " ".join(log.split())
    assert "ntt_prp" in log and "4 variables, 2 constraints" in log
    assert f"{result.fun:.16e}" in log
    assert log.endswith(f"EXIT: converged. {result.message}\n")


def test_shorter_logs(capsys):
    history(print_level=5, print_frequency_iter=4, max_iter=10)
    assert [row[0] for row in table(capsys.readouterr().out)] == ["0", "4", "8"]
    history(print_level=1, max_iter=10)
    log = capsys.readouterr().out
    assert not table(log) and "EXIT: iteration_limit" in log
