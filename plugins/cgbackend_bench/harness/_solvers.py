"""Solver specs such as `ntt_prp:preconditioner=none`, and how one is run."""

import math
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import scipy.optimize

import cgbackend
from cgbackend import OptionError
from cgbackend.backend import resolve_options, solve
from cgbackend.helpers import read_flag, suggestion
from cgbackend_ampl import read_nl
from cgbackend_bench.harness._attempt import Answer, Attempt, call_nlpsol
from cgbackend_bench.harness._cases import Subject
from cgbackend_bench.harness._digest import digest
from cgbackend_bench.harness._options import parse_options
from cgbackend_bench.harness._peers import PEERS
from cgbackend_casadi import nlpsol

_OWN_WAYS = ("callable", "separate", "nlpsol", "file")


@dataclass(frozen=True)
class SolverSpec:
    """One of our methods or a peer, with options, under the label that the results give it."""

    label: str
    name: str
    options: tuple[tuple[str, Any], ...] = ()
    via: str | None = None

    @classmethod
    def parse(cls, spec: str, common: Mapping[str, Any] | None = None) -> Self:
        """Read NAME or NAME:key=value,key=value, and check what can be checked before a run."""
        name, _, rest = spec.partition(":")
        known = [*cgbackend.methods(), *PEERS]
        if name not in known:
            hint = suggestion(name, known)
            raise ValueError(f"Unknown solver {name!r}.{hint} `cgbackend methods` lists them all.")
        options = parse_options(rest.split(",") if rest else [])
        if common and name not in PEERS:
            options = {**common, **options}
        via = options.pop("via", None)
        solver = cls(spec, name, via=via).with_options(options)
        if via not in (None, *solver.ways):
            raise ValueError(f"{spec}: via must be {' or '.join(solver.ways)}")
        return solver

    def with_options(self, options: Mapping[str, Any]) -> Self:
        merged = dict(self.options) | dict(options)
        if not self.is_peer:
            resolve_options(self.name, merged)
        return replace(self, options=tuple(merged.items()))

    @property
    def is_peer(self) -> bool:
        return self.name in PEERS

    @property
    def ways(self) -> tuple[str, ...]:
        return PEERS[self.name].ways if self.is_peer else _OWN_WAYS

    def way(self, of_file: bool) -> str:
        """Return how the solver reaches a file, or a problem of a collection."""
        if self.via or of_file:
            return self.via or self.ways[-1]
        # Papers count values and gradients apart.
        return "separate" if dict(self.options).get("preset") in ("plain", "paper") else "callable"

    def code_digest(self) -> str:
        """Identify the user's own rule, line search and first step. Empty if none is used."""
        if self.is_peer:
            return ""
        options = resolve_options(self.name, dict(self.options))
        code = options.registered_code
        return digest(code, options.parameters, options.step_parameters) if code else ""

    def prepare(self, subject: Subject, tol: float | None, time_limit: float) -> Attempt:
        """Build what is not the solver's own work, so that it stays out of the timing."""
        via = self.way(of_file=subject.path is not None)
        attempt = Attempt(subject, via, dict(self.options), tol, time_limit)
        if via in ("callable", "separate"):
            _ = attempt.counter
        return attempt

    def solve(self, attempt: Attempt) -> Answer:
        if self.is_peer:
            return PEERS[self.name].solve(attempt)
        options = own_options(attempt.tol, attempt.time_limit) | dict(attempt.options)
        subject = attempt.subject
        if attempt.via == "file" and subject.path is not None:
            started = time.monotonic()
            problem = read_nl(subject.path, relax_integrality=subject.relaxed).problem()
            solution = solve(problem, resolve_options(self.name, options), started=started)
            return Answer.of(solution)._replace(counts=(solution.nfev, solution.njev))
        if attempt.via == "file":
            raise ValueError("via=file needs a .nl file")
        nlp = subject.nlp
        if attempt.via == "nlpsol":
            settings = {self.name: options, "print_time": False}
            options.setdefault("print_level", 0)
            return call_nlpsol(nlpsol("solver", self.name, nlp.graph, settings), attempt)
        attempt.refuse_limits(bounds=False)
        bounds = scipy.optimize.Bounds(nlp.lbx, nlp.ubx) if nlp.bounded else None
        counter, apart = attempt.counter, attempt.via == "separate"
        fun, jac = (counter.value, counter.gradient) if apart else (counter.both, True)
        result = cgbackend.minimize(fun, nlp.x0, (), self.name, jac, bounds=bounds, options=options)
        return Answer.of(result)._replace(multipliers=None)


def own_options(tol: float | None, time_limit: float) -> dict[str, Any]:
    options = {} if tol is None else {"tol": tol}
    return options | ({"max_wall_time": time_limit} if math.isfinite(time_limit) else {})


def take_relaxation(options: dict[str, Any]) -> bool:
    """Remove and read `relax_integrality`, which is an option of the .nl reader."""
    try:
        return read_flag(options.pop("relax_integrality", 0))
    except OptionError as wanted:
        raise OptionError(f"Option relax_integrality must be {wanted}.") from None


def installed(solvers: Sequence[SolverSpec]) -> tuple[list[SolverSpec], list[str]]:
    """Return the solvers that can run here, and for each of the others how to install it."""
    absent = [solver for solver in solvers if solver.is_peer and not PEERS[solver.name].available]
    notes = [f"{s.label} is left out. To install it: {PEERS[s.name].install}" for s in absent]
    return [solver for solver in solvers if solver not in absent], notes


def parse_solvers(
    words: Iterable[str], common: Mapping[str, Any] | None = None
) -> list[SolverSpec]:
    """Read specs that are separated by spaces or by commas. Our methods get `common` too."""
    # A comma starts another solver unless key=value follows it.
    specs = (spec for word in words for spec in re.split(r",(?![^,:]*=)", word) if spec)
    return [SolverSpec.parse(spec, common) for spec in dict.fromkeys(specs)]
