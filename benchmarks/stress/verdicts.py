"""Grading the answers to a random problem, without any solver's own residuals."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import nnls

from benchmarks.stress.problem import Finding, RandomProblem
from benchmarks.stress.solvers import SMALL, TrialAnswer
from cgbackend.backend import Vector
from cgbackend_bench.harness import TOLERANCE, Outcome, flat

# Where a limit is active with a zero multiplier, residuals of TOLERANCE allow its square root in x.
_NEAR = TOLERANCE**0.5
_SAME_VALUE = 100 * TOLERANCE  # the residuals, times the sizes of x and of the multipliers


class Grade(StrEnum):
    """What an answer is worth, given the truth."""

    RIGHT = "right"
    #: A wrong answer within the absolute tolerances, which in these units say little.
    LOOSE = "loose"
    #: A feasible nonconvex problem, called infeasible at a stationary point of the violation.
    LOCAL = "locally infeasible"
    NO_VERDICT = "no verdict"
    FALSE_SUCCESS = "false success"
    FALSE_INFEASIBLE = "false infeasible"
    FALSE_UNBOUNDED = "false unbounded"
    CRASH = "crash or hang"

    @property
    def fault(self) -> bool:
        return self not in (Grade.RIGHT, Grade.LOCAL, Grade.NO_VERDICT)


class Mark(NamedTuple):
    """One answer's grade, with the reason for it."""

    grade: Grade
    detail: str
    #: Of a success only, and in the units in which the problem was made.
    objective: float = np.nan


def mark(problem: RandomProblem, answer: TrialAnswer) -> Mark:
    """Grade an answer in the units in which the problem was made."""
    said = f"{answer.status}: {answer.message}".rstrip(": ")
    if answer.claim is Finding.NONE:
        return Mark(Grade.NO_VERDICT, said)
    plain, found = _converted(problem, answer)
    if answer.claim is Finding.SOLVED:
        flaw = _flaw(plain, found, TOLERANCE if plain is problem else _SAME_VALUE)
        if flaw is None:
            return Mark(Grade.RIGHT, said, found.objective)
        loose = problem.truth is Finding.SOLVED and _residual_flaw(problem, answer) is None
        grade = Grade.LOOSE if loose else Grade.FALSE_SUCCESS
        return Mark(grade, f"{flaw} ({said})", found.objective)
    if answer.claim is problem.truth:
        return Mark(Grade.RIGHT, said)
    if answer.claim is Finding.UNBOUNDED:
        return Mark(Grade.FALSE_UNBOUNDED, said)
    local = not problem.convex and _violation_is_stationary(plain, found.x)
    return Mark(Grade.LOCAL if local else Grade.FALSE_INFEASIBLE, said)


def _converted(problem: RandomProblem, answer: TrialAnswer) -> tuple[RandomProblem, TrialAnswer]:
    if problem.origin is None:
        return problem, answer
    plain, units = problem.origin
    return plain, answer._replace(
        objective=answer.objective / units.objective,
        x=answer.x / units.variables,
        multipliers=answer.multipliers * units.rows / units.objective,
    )


def _same(value: float, other: float) -> bool:
    return abs(value - other) <= _SAME_VALUE * max(abs(other), 1)


def _residual_flaw(
    problem: RandomProblem, answer: TrialAnswer, tol: float = TOLERANCE
) -> str | None:
    verdict = problem.judge.verdict(answer.x, answer.multipliers, tol)
    if verdict.outcome is Outcome.FAILED:
        return "stationarity {:.1e}, feasibility {:.1e}, complementarity {:.1e}".format(
            *verdict[2:]
        )
    if not _same(answer.objective, verdict.objective):
        return f"reported objective {answer.objective:.9g}, but {verdict.objective:.9g} at its x"
    return None


def _flaw(problem: RandomProblem, answer: TrialAnswer, tol: float) -> str | None:
    """Say what is wrong with a claim of success."""
    if problem.truth is not Finding.SOLVED:
        return f"the problem is {problem.truth}"
    if flaw := _residual_flaw(problem, answer, tol):
        return flaw
    if problem.least is not None and not _same(answer.objective, problem.least):
        return f"objective {answer.objective:.9g}, but {problem.least:.9g} was planted"
    for name, found, planted in (
        ("x", answer.x, problem.solution),
        ("a multiplier", answer.multipliers, problem.multipliers),
    ):
        if planted is not None and (error := abs(found - planted).max(initial=0)) > _NEAR:
            return f"{name} is {error:.1e} from the planted one"
    return None


def _violation_is_stationary(problem: RandomProblem, x: Vector) -> bool:
    """Whether x is infeasible, and no direction improves all violated rows and keeps the rest.

    By Farkas' lemma the outward normals of the violated and active limits then cancel, with
    nonnegative weights of which the violated rows' add up to 1. So any scaling of rows is allowed.
    """
    nlp = problem.nlp
    rows, jacobian = ca.Function("rows", [nlp.x], [nlp.g, ca.jacobian(nlp.g, nlp.x)])(x)
    values, normals = np.r_[x, flat(rows)], np.vstack([np.eye(x.size), jacobian.full()])
    excess = np.r_[values - np.r_[nlp.ubx, nlp.ubg], np.r_[nlp.lbx, nlp.lbg] - values]
    violated, touched = excess > TOLERANCE, excess > -_NEAR
    if not violated.any():
        return False
    matrix = np.column_stack([np.vstack([normals, -normals]), violated])[touched].T
    return bool(nnls(matrix, np.r_[np.zeros(x.size), 1])[1] <= _NEAR)


def differ(marks: Sequence[Mark]) -> bool:
    """Whether the front ends' answers differ in grade, or in the objective of their successes."""
    values = [mark.objective for mark in marks if mark.grade is Grade.RIGHT]
    spread = bool(values) and not np.isnan(values[0]) and not _same(max(values), min(values))
    return spread or len({mark.grade for mark in marks}) > 1


def must_agree(problem: RandomProblem) -> bool:
    """Whether the answer is independent of the path, which rounding changes between front ends."""
    return problem.convex and problem.origin is None and problem.x0.size <= SMALL
