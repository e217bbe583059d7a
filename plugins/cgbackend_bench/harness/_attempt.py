"""What a solver is given for one run, and what it hands back."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from cgbackend_bench.harness._cases import Subject
from cgbackend_bench.harness._counter import Counter, SeparateCounter
from cgbackend_bench.harness._nlp import UnsupportedError


class Answer(NamedTuple):
    """What a solver says of its own run."""

    status: str
    claimed: bool = False
    x: ArrayLike | None = None
    #: Of the rows, with CasADi's sign.
    multipliers: ArrayLike | None = None
    iterations: int | None = None
    message: str = ""
    #: The solver's own NF and NG, for a run that does not go through the counter.
    counts: tuple[int, int] | None = None
    #: How many of the iterations were the CG rule's own.
    rule_steps: int | None = None
    #: The time of the run, where some of the call was the benchmark's own work.
    seconds: float | None = None

    @classmethod
    def of(cls, solution: Any) -> Answer:
        """Take the core's `Solution`, or the result of `cgbackend.minimize`."""
        point = solution.x, solution.multipliers
        answer = cls(str(solution.status), solution.success, *point, solution.nit, solution.message)
        return answer._replace(rule_steps=solution.steps.get("rule", 0))


@dataclass
class Attempt:
    """The problem and the settings of one run."""

    subject: Subject
    #: "callable", "separate", "nlpsol" or "file": how the solver reaches the problem.
    via: str
    options: Mapping[str, Any]
    #: None leaves the solver its own default.
    tol: float | None
    time_limit: float

    @cached_property
    def counter(self) -> Counter:
        if self.via == "separate":
            return SeparateCounter(self.subject.objective, self.subject.value)
        return Counter(self.subject.objective)

    def refuse_limits(self, *, bounds: bool) -> None:
        """Refuse a problem with constraints, and also one with bounds if `bounds`."""
        if self.subject.constraints:
            raise UnsupportedError("the solver takes no constraints")
        if bounds and self.subject.nlp.bounded:
            raise UnsupportedError("the solver takes no bounds")


def call_nlpsol(solver: Any, attempt: Attempt) -> Answer:
    """Run a solver made by CasADi's `nlpsol` or by ours."""
    result = solver(**attempt.subject.inputs)
    stats = solver.stats()
    counts = stats.get("n_call_nlp_f", 0), stats.get("n_call_nlp_grad_f", 0)
    return Answer(
        str(stats["return_status"]),
        bool(stats["success"]),
        result["x"],
        result["lam_g"],
        stats.get("iter_count"),
        stats.get("message", ""),
        counts if attempt.via in ("nlpsol", "file") else None,
        stats["steps"].get("rule", 0) if "steps" in stats else None,
    )
