"""`cgbackend solve`: one .nl file or Pyomo script, reported as text or as JSON."""

import json
import math
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cgbackend.backend import Problem, Record, Solution, resolve_options, solve
from cgbackend_ampl import read_nl
from cgbackend_bench.harness import take_relaxation
from cgbackend_bench.reports import columns, precise
from cgbackend_cli._progress import show_progress
from cgbackend_pyomo import read_model

_TABLE_LEVEL = 5  # the print_level that shows every iteration
_SHOWN = 20  # variables in the text report


@dataclass
class SolveReport:
    """A solution with the user's names and the user's sense of the objective."""

    method: str
    problem: Problem
    solution: Solution
    seconds: float

    @property
    def sense(self) -> float:
        return -1.0 if self.problem.maximize else 1.0

    @property
    def history(self) -> list[Record]:
        return [record._replace(fun=self.sense * record.fun) for record in self.solution.history]

    def as_json(self) -> str:
        problem, solution = self.problem, self.solution
        duals = 0.0 - self.sense * solution.multipliers
        report = {
            "method": self.method,
            "status": solution.status,
            "success": solution.success,
            "message": solution.message,
            "objective": _number(self.sense * solution.fun),
            "residuals": {k: _number(v) for k, v in solution.residuals._asdict().items()},
            "iterations": int(solution.nit),
            "evaluations": int(solution.nfev),
            "steps": solution.steps,
            "diagnosis": solution.diagnosis,
            "time": self.seconds,
            "variables": {problem.variable_name(i): _number(v) for i, v in enumerate(solution.x)},
            "duals": {problem.row_name(i): _number(v) for i, v in enumerate(duals)},
        }
        return json.dumps(report, indent=2)

    def as_text(self) -> str:
        solution = self.solution
        lines = [["status", solution.status], ["objective", precise(self.sense * solution.fun)]]
        lines += [
            [self.problem.variable_name(i), precise(v)] for i, v in enumerate(solution.x[:_SHOWN])
        ]
        rest = solution.x.size - _SHOWN
        return columns(lines) + (f"\nand {rest:,} more; --json lists all" if rest > 0 else "")


def _number(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def solve_model(model: Any, method: str, given: Mapping[str, Any], log: bool) -> SolveReport:
    """Solve what `open_model` returned. Without `log`, a log that is asked for goes to stderr."""
    given = {"print_level": _TABLE_LEVEL if log else 0, **given}
    relax = isinstance(model, Path) and take_relaxation(given)
    options = resolve_options(method, given)
    started = time.monotonic()
    with show_progress(method, enabled=options.print_level < _TABLE_LEVEL):
        if isinstance(model, Path):
            problem = read_nl(model, relax_integrality=relax).problem()
        else:
            scaled = options.nlp_scaling_method == "user-scaling"
            problem = read_model(model, user_scaling=scaled).problem
        write = (sys.stdout if log else sys.stderr).write
        solution = solve(problem, options, write=write, started=started)
    return SolveReport(method, problem, solution, time.monotonic() - started)
