import numpy as np
import pytest

from benchmarks.driver import main
from benchmarks.stress.families import FAMILIES, RESCALED, generate
from benchmarks.stress.problem import OtherUnits, RandomProblem, RandomRow
from benchmarks.stress.solvers import PEER, SOLVERS, TrialAnswer, through_ipopt
from benchmarks.stress.trials import Trial, TrialReport, plan, run_trials, summary
from benchmarks.stress.verdicts import Grade, Mark, mark
from cgbackend_bench.harness import Pool

CHECKED = ["convex", "nonconvex", "degenerate", "infeasible", "unbounded", "no_rows", "valley"]
CHECKED += ["square", "discretised", "rescaled_convex", "rescaled_valley", "rescaled_square"]


@pytest.fixture(scope="module")
def reports():
    return run_trials(plan(144, 0, CHECKED, "ntt_prp"), Pool(jobs=2))


def test_no_front_end_has_a_fault(reports):
    assert [fault for report in reports for fault in report.faults()] == []


@pytest.mark.parametrize("family", CHECKED)
def test_giving_up_is_no_way_to_pass(reports, family):
    own = [report for report in reports if report.trial.family == family]
    for solver in SOLVERS.keys() - {PEER}:
        right = sum(report.marks[solver].grade is Grade.RIGHT for report in own)
        assert right >= 0.9 * len(own), solver


@pytest.mark.parametrize("family", ["convex", "no_rows", "valley", "square", "discretised"])
def test_ipopt_finds_what_was_planted(family):
    for problem in (generate(family, seed) for seed in range(6)):
        assert mark(problem, through_ipopt(problem, None)).grade is Grade.RIGHT


def test_a_rescaled_problem_is_its_namesake_in_other_units():
    for family in RESCALED:
        posed, plain = generate(family, 3), generate(family.removeprefix("rescaled_"), 3)
        units, x = posed.origin[1], np.cos(np.arange(plain.x0.size))
        for name, factor in ("objective", units.objective), ("rows", units.rows):
            ours, theirs = (
                getattr(problem.judge._evaluate(at, np.zeros(plain.row_count)), name)
                for problem, at in ((posed, x * units.variables), (plain, x))
            )
            assert ours / factor == pytest.approx(theirs, rel=1e-9, abs=1e-9)
        assert posed.nlp.ubg / units.rows == pytest.approx(plain.nlp.ubg)
        assert posed.lower / units.variables == pytest.approx(plain.lower)


def test_a_wrong_answer_within_the_absolute_tolerance_is_a_fault():
    plain = generate("valley", 0)
    posed = plain.in_units(OtherUnits(1e-12, np.ones(0), np.ones(plain.x0.size)))
    value = posed.judge.verdict(posed.x0).objective
    found = mark(posed, TrialAnswer("converged", "", value, posed.x0, np.zeros(0)))
    assert found.grade is Grade.LOOSE and found.grade.fault


def test_the_fine_meshes_are_dealt_seldom_unless_asked_for():
    dealt = [trial.family for trial in plan(2100, 0, FAMILIES, "ntt_prp")]
    assert (dealt.count("fine_mesh"), dealt.count("convex")) == (2, 105)
    assert [trial.seed for trial in plan(3, 7, ["fine_mesh"], "ntt_prp")] == [7, 8, 9]


@pytest.fixture(scope="module")
def solved():
    problem = next(
        p for p in (generate("convex", seed) for seed in range(50)) if p.multipliers.any()
    )
    return problem, through_ipopt(problem, None)


@pytest.mark.parametrize(
    ("change", "grade"),
    [
        (lambda a: a, Grade.RIGHT),
        (lambda a: a._replace(x=a.x + 1e-4), Grade.FALSE_SUCCESS),
        (lambda a: a._replace(x=a.x * np.nan), Grade.FALSE_SUCCESS),
        (lambda a: a._replace(multipliers=-a.multipliers), Grade.FALSE_SUCCESS),
        (lambda a: a._replace(objective=-a.objective), Grade.FALSE_SUCCESS),
        (lambda a: a._replace(status="infeasible"), Grade.FALSE_INFEASIBLE),
        (lambda a: a._replace(status="unbounded"), Grade.FALSE_UNBOUNDED),
        (lambda a: a._replace(status="stalled"), Grade.NO_VERDICT),
    ],
)
def test_wrong_answers_are_caught(solved, change, grade):
    problem, answer = solved
    assert mark(problem, change(answer)).grade is grade


@pytest.mark.parametrize("family", ["infeasible", "unbounded"])
def test_success_without_a_solution_is_false(solved, family):
    assert mark(generate(family, 0), solved[1]).grade is Grade.FALSE_SUCCESS


@pytest.mark.parametrize(
    ("x", "grade"),
    [(1.0, Grade.LOCAL), (0.5, Grade.FALSE_INFEASIBLE), (-3.0, Grade.FALSE_INFEASIBLE)],
)
def test_local_infeasibility_needs_a_stationary_violation(x, grade):
    # x^3 - 3x <= -3 holds at -3; the violation has a local minimum at 1.
    row = RandomRow(lambda x: x**3 - 3 * x, -np.inf, -3.0)
    box = np.array([[0.0], [-5.0], [5.0]])
    problem = RandomProblem(lambda x: x, [row], *box, convex=False)
    answer = TrialAnswer("infeasible", "", x, np.array([x]), np.zeros(1))
    assert mark(problem, answer).grade is grade


@pytest.mark.parametrize(
    ("family", "odd_one", "difference"),
    [
        ("convex", Mark(Grade.RIGHT, "", 1 + 1e-9), None),
        ("convex", Mark(Grade.NO_VERDICT, ""), "disagreement"),
        ("degenerate", Mark(Grade.RIGHT, "", 1.01), "disagreement"),
        ("nonconvex", Mark(Grade.RIGHT, "", 1.01), "other path"),
    ],
)
def test_disagreement(family, odd_one, difference):
    marks = dict.fromkeys(SOLVERS, Mark(Grade.RIGHT, "", 1.0)) | {"Pyomo": odd_one}
    report = TrialReport(Trial(family, 0), marks)
    assert report.difference() == difference
    assert f"Faults: {int(difference == 'disagreement')}." in summary([report])


def test_an_error_is_a_fault_of_that_solve_alone():
    (report,) = run_trials([Trial("convex", 0, "no_such_method")], Pool())
    assert {ours.grade for ours in report.ours.values()} == {Grade.CRASH}
    assert report.marks[PEER].grade is Grade.RIGHT


def test_command(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert main(["stress", "--count", "2", "--seed", "5", "--family", "convex"]) == 0
    assert "| convex | Pyomo | 2 | 0 |" in capsys.readouterr().out
    report = (tmp_path / "build/benchmarks/stress.md").read_text(encoding="utf-8")
    assert "Hardware:" in report and "| convex | Pyomo | 2 | 0 |" in report
    assert main(["stress", "--replay", "convex", "5"]) == 0
    assert "nlpsol: right" in capsys.readouterr().out
    assert main(["stress", "--replay", "convex", "5", "--solver", "Pyomo"]) == 0
    assert "nlpsol" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("argv", "cause"),
    [
        (["--count", "0"], "--count"),
        (["--jobs", "x"], "--jobs"),
        (["--seed", "-1"], "--seed"),
        (["--replay", "a", "1"], "family"),
        (["--replay", "convex", "x"], "seed"),
    ],
)
def test_bad_arguments(capsys, tmp_path, argv, cause):
    assert main(["stress", *argv, "--out", str(tmp_path)]) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("family", "seed", "solver"),
    [
        ("degenerate", 100320, "nlpsol"),  # drifts along a flat direction
        ("rescaled_degenerate", 100141, "nlpsol"),  # starts within tol of tiny rows
        ("rescaled_infeasible", 100400, "nlpsol"),
        ("rescaled_convex", 9100022, "minimize"),  # a slack row's one variable stays near 0
        ("rescaled_degenerate", 100287, "nlpsol"),  # has runaway multipliers
        ("rescaled_square", 400010, "minimize"),  # has a right gradient on tiny variables
        ("rescaled_degenerate", 500194, "nlpsol"),  # has slopes that are all far below tol
        ("rescaled_degenerate", 1700105, ".nl"),  # the same, and no bound is active
        ("chain", 52, "nlpsol"),  # shrinks far below its start
        ("chain", 17, "nlpsol"),  # outgrows its units
        ("chain", 2500079, "nlpsol"),  # has a last link within tol of its bound
        ("chain", 2800090, "minimize"),  # has links below the rounding of the first
        ("chain", 2600067, "Pyomo"),  # is pushed onto a plateau by the barrier
        ("chain", 3500090, "nlpsol"),  # would be pushed back there by a larger mu
        ("chain", 3500421, "nlpsol"),  # fits exactly, far beyond its sizes
        ("rescaled_convex", 2800148, "minimize"),  # has a tiny row in small variables
        ("rescaled_degenerate", 2600138, "Pyomo"),  # has less curvature than the plain damping
        ("rescaled_degenerate", 4400128, ".nl"),  # the same, since its sizes are misjudged
        ("rescaled_degenerate", 61904, "nlpsol"),  # has a tiny active row short of its limit
        ("rescaled_degenerate", 5200140, ".nl"),  # has a tiny row whose terms grow as mu falls
        ("rescaled_degenerate", 1700151, ".nl"),  # has huge multipliers beside a tiny objective
        ("rescaled_nonconvex", 1500243, "nlpsol"),  # has a lower point that is only within tol
        ("nonconvex", 5400089, "nlpsol"),  # is feasible only from a scattered start
        ("nonconvex", 5400308, "nlpsol"),  # the same
    ],
)
def test_hard_problems_are_right(family, seed, solver):
    assert grade(family, seed, solver) is Grade.RIGHT


@pytest.mark.parametrize(
    ("family", "seed", "solver"),
    [
        ("rescaled_degenerate", 100320, "nlpsol"),
        ("rescaled_degenerate", 300119, ".nl"),
        ("rescaled_unbounded", 1700196, ".nl"),  # has slopes below tol out there
        ("rescaled_infeasible", 1600071, "Pyomo"),  # has tiny rows that conflict within tol
        ("rescaled_nonconvex", 3700547, "nlpsol"),  # is feasible only as far as rounding allows
        ("rescaled_nonconvex", 2600096, "Pyomo"),  # is least violated far from the evidence
        ("rescaled_nonconvex", 4100088, "minimize"),  # is so at its start, by its rows' units
        ("chain", 4900113, "minimize"),  # is not known to be linear, and feasible only far away
        ("rescaled_unbounded", 5300136, "minimize"),  # runs to where rounding swamps its start
        ("rescaled_degenerate", 5800083, "nlpsol"),  # the same, with a steep fixed variable
        ("rescaled_infeasible", 6600440, "nlpsol"),  # its only row is constant, and tiny
        ("rescaled_nonconvex", 9200351, "nlpsol"),  # has tiny variables and little curvature at x0
    ],
)
def test_rounding_and_odd_units_give_no_false_verdict(family, seed, solver):
    assert not grade(family, seed, solver).fault


def grade(family, seed, solver):
    problem = generate(family, seed)
    return mark(problem, SOLVERS[solver](problem, Trial(family, seed).setting)).grade
