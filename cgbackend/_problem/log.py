"""The iteration log and the closing summary."""

import math
import sys
from collections.abc import Callable

from cgbackend._options.options import Options
from cgbackend._problem.problem import Problem
from cgbackend._problem.progress import note_progress
from cgbackend._problem.solution import Record, Solution
from cgbackend._version import VERSION

_TABLE_LEVEL = 5
_HEADING = "  iter      objective    inf_pr    inf_du     ||d||     alpha   evals"


class Log:
    """Writes as much as `print_level` asks for."""

    def __init__(
        self, problem: Problem, options: Options, write: Callable[[str], object] | None
    ) -> None:
        self._write = write or (lambda text: sys.stdout.write(text))
        self._level, self._every = options.print_level, options.print_frequency_iter
        self._sign = -1.0 if problem.maximize else 1.0
        self._rows = 0
        self._extra_name: str | None = None
        self._extra_value = math.nan
        self.note(
            f"cgbackend {VERSION}: {options.method}, {options.preset} preset, "
            f"{options.line_search} search\n"
            f"{len(problem.x0)} variables, {len(problem.row_lower)} constraints\n"
        )

    def note(self, text: str) -> None:
        if self._level >= _TABLE_LEVEL:
            self._write(text + "\n")

    def show(self, name: str | None, value: float = math.nan) -> None:
        """Give the rows that follow a last column with this heading and value; None for none."""
        if name != self._extra_name:
            self._rows = 0
        self._extra_name, self._extra_value = name, value

    def row(self, record: Record) -> None:
        note_progress(record, self._sign)
        if self._level < _TABLE_LEVEL or record.nit % self._every:
            return
        name = self._extra_name
        if self._rows % 20 == 0:
            self.note(f"{_HEADING} {name:>9}" if name else _HEADING)
        self._rows += 1
        self.note(
            f"{record.nit:6d} {self._sign * record.fun:14.7e} {record.feasibility:9.2e} "
            f"{record.stationarity:9.2e} {record.direction_norm:9.2e} {record.step:9.2e} "
            f"{record.nfev:7d}" + (f" {self._extra_value:9.2e}" if name else "")
        )

    def summary(self, solution: Solution) -> None:
        if not self._level:
            return
        steps = ", ".join(f"{count} {kind}" for kind, count in solution.steps.items())
        lines = {
            "Number of Iterations": solution.nit,
            "Steps by kind": steps or "none",
            "Objective": f"{self._sign * solution.fun:.16e}",
            "Dual infeasibility": f"{solution.residuals.stationarity:.3e}",
            "Constraint violation": f"{solution.residuals.feasibility:.3e}",
            "Complementarity": f"{solution.residuals.complementarity:.3e}",
            "Function evaluations": solution.nfev,
            "Hessian evaluations": solution.nhev,
            "Restarts": solution.restarts,
            "Preconditioner": solution.preconditioner,
            "Seconds": f"{solution.wall_time:.3f}",
        }
        table = "".join(f"{name:.<24}: {value}\n" for name, value in lines.items())
        self._write(f"\n{table}\nEXIT: {solution.status}. {solution.message}\n")
