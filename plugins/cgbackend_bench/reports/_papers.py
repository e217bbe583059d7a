"""The five papers' experiments, and their claims set beside what we measure."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

from cgbackend import Status
from cgbackend.backend import resolve_options
from cgbackend_bench.harness._options import parse_options
from cgbackend_bench.harness._solvers import SolverSpec
from cgbackend_bench.reports._markdown import document, table
from cgbackend_bench.reports._results import Row
from cgbackend_bench.reports._statistics import (
    METRICS,
    by_solver,
    pair,
    profile,
    ratio_with_failures,
)

_PRESET = {"preset": "paper"}
_COSTS = {**METRICS, "nf": "function values", "total": "NF + NG"}
_HIMMELBLAU, _HALVING = ":himmelblau=1", ":p1=0.5,p2=0.5"
_TIMING_NOISE = 0.05
_LI_YUAN_LIMIT = 1000
#: Where mprp reaches that limit in Li and Yuan's Table 1, at both sizes.
_LI_YUAN_FAILURES = {
    *("perturbed_quadratic", "qf1", "tridia", "nondquar", "almost_perturbed_quadratic"),
    *("tridiagonal_perturbed_quadratic", "staircase_s1", "dixon3dq", "dixmaanl", "fletchcr"),
    *("biggsb1", "sq1", "sq2"),
}


class Claim(NamedTuple):
    """A paper's statement beside our measurement of it."""

    text: str
    measured: str
    #: None when no run bears on it, or the times tie.
    holds: bool | None


def reached_stop(row: Row) -> bool:
    """Tell whether a run ended by its paper's own stopping rule, as the papers count success."""
    return row.status in (Status.CONVERGED, Status.SMALL_CHANGE) and not row.false_success


def _share(rows: Sequence[Row], method: str) -> tuple[float, str]:
    runs = by_solver(rows)[method]
    count = sum(map(reached_stop, runs))
    return count / len(runs), f"{count} of {len(runs)} ({count / len(runs):.0%})"


def _finishes(rows: Sequence[Row], method: str, published: float, text: str) -> Claim:
    share, measured = _share(rows, method)
    return Claim(text, measured, share >= published)


def _finishes_more(rows: Sequence[Row], method: str, rival: str, published: str) -> Claim:
    (share, mine), (other, theirs) = _share(rows, method), _share(rows, rival)
    text = f"{method} finishes more runs than {rival}: {published}"
    return Claim(text, f"{mine} against {theirs}", share > other)


def _cheaper(rows: Sequence[Row], method: str, rival: str, metric: str) -> Claim:
    both = pair(rows, method, rival, reached_stop)
    text = f"{method} beats {rival} in {_COSTS[metric]}"
    if not both.pairs:
        return Claim(text, "no run that both finish", None)
    ratio = both.ratio(metric)
    measured = f"{ratio:.3f} times as much, over {len(both.pairs)} runs"
    if metric == "time":  # a count does not depend on the machine or its load
        measured += f"; in evaluations, {both.ratio('evaluations'):.3f}"
        if abs(ratio - 1) < _TIMING_NOISE:
            return Claim(text, measured, None)
    return Claim(text, measured, ratio < 1)


def _wu(rows: Sequence[Row]) -> Iterator[Claim]:
    for metric in ("iterations", "evaluations", "time"):
        yield _cheaper(rows, "ntt_prp", "ttprp", metric)


def _ends_early(row: Row) -> bool:
    """Their table shows only counts, so a run that stalled would look finished there too."""
    returned = row.iterations is not None and row.status != Status.TIME_LIMIT
    return returned and (row.iterations or 0) < _LI_YUAN_LIMIT


def _li_yuan(rows: Sequence[Row]) -> Iterator[Claim]:
    for variant in (_HIMMELBLAU, ""):
        mprp, prp = "mprp" + variant, "prp" + variant
        yield _cheaper(rows, mprp, prp, "total")
        curves = profile([row for row in rows if row.solver in (mprp, prp)], "total", reached_stop)
        wins, losses = curves[mprp].count(1.0), curves[prp].count(1.0)
        text = f"{mprp} is cheapest in NF + NG more often than {prp}, as in their profile"
        yield Claim(text, f"{wins} against {losses} runs", wins > losses)
        runs = by_solver(rows)[mprp]
        early = sum(map(_ends_early, runs))
        agree = sum(_ends_early(row) != (row.problem in _LI_YUAN_FAILURES) for row in runs)
        text = f"{mprp} ends before 1,000 iterations in 122 of 148 runs (taken as 77% to 87%)"
        measured = f"{early} of {len(runs)}; {agree} runs agree with their table on this"
        yield Claim(text, measured, abs(early / len(runs) - 122 / 148) <= 0.05)


def _arzuka(rows: Sequence[Row]) -> Iterator[Claim]:
    for variant in (_HALVING, ""):
        stcg = "stcg" + variant
        yield _finishes(rows, stcg, 0.9, f"{stcg} solves 90% of the problems")
        for rival, percent in (("tths", 88), ("hz", 85), ("ttcg", 85), ("ttprp", 81)):
            yield _cheaper(rows, stcg, rival + variant, "nf")
            yield _cheaper(rows, stcg, rival + variant, "iterations")
            yield _finishes_more(rows, stcg, rival + variant, f"90% against {percent}%")


def _sun_liu(rows: Sequence[Row]) -> Iterator[Claim]:
    for rival in ("hz", "dtprp"):
        yield _cheaper(rows, "tmprp1", rival, "time")


def _liu_wang(rows: Sequence[Row]) -> Iterator[Claim]:
    yield _finishes(rows, "vls", 1.0, "vls solves every instance")
    curves = (profile(rows, metric, reached_stop)["vls"] for metric in ("time", "cost"))
    fastest, cheapest = (ratios.count(1.0) / len(ratios) for ratios in curves)
    measured = f"{fastest:.0%}; cheapest in NF + 5 NG, ties included, on {cheapest:.0%}"
    yield Claim("vls is the fastest on about 60% (taken as 55% or more)", measured, fastest >= 0.55)
    for rival in ("prp", "hz", "dsp_cg"):
        claim = _cheaper(rows, "vls", rival, "cost")
        if claim.holds is not None:
            ratio = ratio_with_failures(rows, "vls", rival, "cost", reached_stop)
            measured = f"{ratio:.3f}, a failure counting as the worst ratio; else {claim.measured}"
            claim = Claim(claim.text, measured, ratio < 1)
        yield claim


@dataclass(frozen=True)
class Paper:
    """One paper's experiment: its methods, problems and claims."""

    title: str
    #: The paper's own method, then its rivals.
    methods: tuple[str, ...]
    collection: str
    sizes: tuple[int, ...]
    claims: Callable[[Sequence[Row]], Iterator[Claim]]
    departures: str
    #: Where the paper leaves a choice open, the end of a spec under which all methods run again.
    variant: str = ""

    @property
    def tol(self) -> float:
        return resolve_options(self.methods[0], _PRESET).tol

    def solvers(self) -> list[SolverSpec]:
        """Give every rival the line search, the stop and the iteration cap of the paper."""
        own = resolve_options(self.methods[0], _PRESET)
        # The acceleration step is part of a method, not of the experiment.
        private = ("method", "parameters", "accelerate", "tol")
        shared = {f.name: getattr(own, f.name) for f in fields(own) if f.name not in private}
        solvers = []
        for method in self.methods:
            theirs = resolve_options(method, _PRESET)
            changes = {
                name: value
                for name, value in shared.items()
                if value is not None and value != getattr(theirs, name)
            }
            solvers.append(SolverSpec(method, method).with_options(_PRESET | changes))
        if not self.variant:
            return solvers
        other = parse_options(self.variant[1:].split(","))
        return solvers + [
            replace(s, label=s.name + self.variant).with_options(other) for s in solvers
        ]

    def pairings(self) -> list[tuple[str, str]]:
        own, *rivals = self.methods
        variants = dict.fromkeys(("", self.variant))
        return [(own + variant, rival + variant) for variant in variants for rival in rivals]

    def section(self, rows: Sequence[Row]) -> str:
        verdicts = {True: "holds", False: "does not hold", None: "undecided"}
        claims = [[text, measured, verdicts[holds]] for text, measured, holds in self.claims(rows)]
        sizes = sorted({row.size or 0 for row in rows})
        cut = sum(row.status in (Status.TIME_LIMIT, "killed") for row in rows)
        by_change = sum(row.status == Status.SMALL_CHANGE and not row.solved for row in rows)
        return document(
            f"## The claims of {self.title}",
            table(["Claim", "Measured", "Verdict"], claims),
            "Here and in the ratios, tables and profiles, a run finishes when it meets the "
            "paper's own stop. Ratios are geometric means over the runs that both finish. "
            f"Sizes run from {sizes[0]:,} to {sizes[-1]:,}. "
            f"The time limit, which the paper does not have, ended {cut} of {len(rows)} runs.",
            f"{by_change} runs finished by the Himmelblau rule, short of a solution."
            if by_change
            else "",
            f"{self.departures} The paper gives no line-search code, so exact counts must differ.",
        )


PAPERS = {
    "wu": Paper(
        "Wu 2017",
        ("ntt_prp", "ttprp"),
        "andrei",
        (3000, 12000, 30000),
        _wu,
        "Andrei's functions stand in for the paper's CUTE problems, whose list we do not have.",
    ),
    "li-yuan": Paper(
        "Li and Yuan 2018",
        ("mprp", "prp"),
        "andrei",
        (6000, 15000),
        _li_yuan,
        "The paper states a stop on the gradient alone, but its counts fit the Himmelblau stop, so "
        "both are run. prp uses the same search as mprp.",
        _HIMMELBLAU,
    ),
    "arzuka": Paper(
        "Arzuka et al. 2016",
        ("stcg", "tths", "hz", "ttcg", "ttprp"),
        "andrei",
        (70, 1000, 10000, 45000),
        _arzuka,
        "The paper runs ten sizes from 70 to 45,000; we have neither their list nor that of its "
        "functions, nor how its Armijo search shortens a step, so both halving and interpolation "
        "are run. Only stcg takes the acceleration step, and only where the slope rose: the "
        "paper's Step 6 takes it where the slope fell too, which is a step back uphill.",
        _HALVING,
    ),
    "sun-liu": Paper(
        "Sun and Liu 2015",
        ("tmprp1", "hz", "dtprp"),
        "andrei",
        (1000, 5000, 10000),
        _sun_liu,
        "We do not have the paper's list of functions and sizes.",
    ),
    "liu-wang": Paper(
        "Liu and Wang 2011",
        ("vls", "prp", "hz", "dsp_cg"),
        "mgh",
        (),
        _liu_wang,
        "We do not have the paper's list of 78 instances; ours are 78 of our own choosing.",
    ),
}


def find_paper(name: str) -> Paper:
    """Find a paper by its authors, with or without the year, or by its method."""
    wanted = name.lower().replace("_", "-")
    for key, paper in PAPERS.items():
        year, method = paper.title[-4:], paper.methods[0].replace("_", "-")
        if wanted in (key, f"{key}-{year}", f"{key}{year}", method):
            return paper
    raise ValueError(f"unknown paper {name!r}: choose from {', '.join(PAPERS)}")
