"""Runs the engines in turn on a problem with general constraints, and gives the verdict."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cgbackend._constrained.active_set import ActiveSetNewton
from cgbackend._constrained.barrier.passes import BarrierPasses
from cgbackend._constrained.barrier.trouble import has_outgrown
from cgbackend._constrained.evidence.accuracy import Accuracy
from cgbackend._constrained.evidence.conflict import (
    LinearFinding,
    examine_linear_rows,
    violation_is_least,
)
from cgbackend._constrained.evidence.far_start import find_own_scale
from cgbackend._constrained.evidence.lower import LowerSearch
from cgbackend._constrained.evidence.runaway import RunawayWatch
from cgbackend._constrained.lagrangian import LagrangianEngine
from cgbackend._constrained.least_squares import LeastSquaresEngine
from cgbackend._constrained.multistart import Multistart, shaken_start
from cgbackend._constrained.outcome import End, EngineOutcome, Linearisation
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.scaled.forms import Forms
from cgbackend._constrained.square import SquareEngine, is_square
from cgbackend._constrained.start import (
    are_misleading,
    first_point,
    given_multipliers,
    seems_solved,
)
from cgbackend._constrained.tracker import Tracker
from cgbackend._linalg.iterative_system import MOST_ENTRIES, IterativeSystem
from cgbackend._linalg.kernels import largest
from cgbackend._problem.point import Point
from cgbackend._problem.presolve import Limits
from cgbackend._problem.problem import Problem, Vector
from cgbackend._problem.run import Run, Stop
from cgbackend._problem.solution import LEAST_NEARBY, Status
from cgbackend._verdict.rays import unbounded

Attempts = Iterator[EngineOutcome]
_WRONG_GRADIENT = "The objective falls where its gradient says it rises: check the gradient."
_NOT_SHOWN = (
    "Progress has ended, and the residuals, though small, do not show that a solution is near."
)


@dataclass(frozen=True)
class SolverConstants:
    """How far each further start is shaken, beside the variables' sizes."""

    shakes: tuple[float, ...] = (0.1, 1.0)
    #: The CG steps after every engine with a factor has failed, or to check a solution.
    last_steps: int = 1000
    #: A local minimum of the violation shows nothing if it is this much worse than the best point.
    as_violated: float = 1.9


CONSTANTS = SolverConstants()


class ConstrainedSolver:
    """`solve` always ends by raising `Stop`; `result` is then the point to report."""

    def __init__(self, problem: Problem, limits: Limits, run: Run, x: Vector) -> None:
        self._tracker = tracker = Tracker(problem, limits, run)
        self.judge, self.report, self._note = tracker.judge, tracker.report, run.log.note
        self._x0, self._system = x, IterativeSystem(run, problem.memory)
        #: The outcomes at which the violation could not be lessened.
        self._least: list[EngineOutcome] = []
        self._none, self._linear = np.zeros(tracker.m), LinearFinding()

    def result(self, may_evaluate: bool) -> tuple[Point, Vector]:
        """Return the point to report, and the objective's gradient there."""
        return self._tracker.result(may_evaluate)

    def solve(self) -> None:
        tracker = self._tracker
        self._start, self._given = first_point(tracker, self._x0), given_multipliers(tracker)
        # The first record counts as no step.
        tracker.record(self._start, self._none if self._given is None else self._given, "restart")
        tracker.run.check_time()
        tracker.set_aside_constant_rows(self._start)
        self._forms = Forms(tracker, self._start)
        try:
            stop = self._verdict()
        except Stop as limit:
            # A controller that gives Ipopt a step or two at a time must not stand still for ever.
            if limit.status is Status.ITERATION_LIMIT and tracker.options.max_ipopt_iter:
                tracker.move_on_from(self._start)
            raise
        finally:
            self._system.release()
        raise stop

    @cached_property
    def _watch(self) -> RunawayWatch:
        return RunawayWatch(self._tracker, self._start, self._forms.sizes, self._feasible_near)

    @cached_property
    def _barrier(self) -> BarrierPasses:
        return BarrierPasses(self._forms, self._system, self._watch)

    def _verdict(self) -> Stop:
        for outcome in self._attempts():
            if not outcome.is_final:
                self._note(f"It stopped, since {outcome.reason}")
                outcome = self._watch.after_failure(outcome.at) or outcome
            if outcome.is_final and (outcome := self._lowered(outcome)).is_final:
                return self._conclusion(self._on_its_own_scale(outcome))
            self._watch.reset()
            if outcome.ending is End.LEAST_VIOLATION:
                if not self._tracker.run.persists:
                    return Stop(Status.STALLED, self._violation("Progress has ended"))
                if not self._least:
                    scaling, y = self._forms.first.scaling, outcome.multipliers
                    self._linear = examine_linear_rows(self._tracker, outcome.at, scaling, y)
                if self._linear.conflict:
                    cause = "The linear constraints conflict"
                    return Stop(Status.INFEASIBLE, self._violation(cause))
                self._least.append(outcome)
        return self._failure()

    def _lowered(self, outcome: EngineOutcome) -> EngineOutcome:
        """Go on from any place that promises a lower solution. This one stands unless refuted."""
        tracker = self._tracker
        if not (outcome.solved and tracker.run.may_step) or tracker.options.preset == "paper":
            return outcome
        search, lowest = LowerSearch(self._forms, outcome), tracker.lowest_feasible_value
        try:
            if near := search.point_seen():
                self._note("Starting again from an earlier point, which is feasible and lower")
            elif self._start_may_mislead and (near := search.point_off_a_ridge(self._start)):
                self._note("Starting again nearby, since the solution may lie on a ridge")
            else:
                return outcome
            self._watch.reset()
            if self._forms.hessian is None:
                further = next(self._without_a_factor(near, None))
            else:
                form = self._forms.local(near, self._forms.sizes)
                further = self._barrier.warm(near, form, self._none)
        except Stop as limit:
            if limit.status is Status.STOPPED or search.is_refuted(lowest):
                raise
            return outcome
        lower = search.is_lower(further.at) if further.solved else search.is_refuted(lowest)
        return further if lower or further.ending is End.UNBOUNDED else outcome

    @property
    def _start_may_mislead(self) -> bool:
        """A warm start is taken to be near the solution, and a square problem has no choice."""
        return self._given is None and not is_square(self._tracker)

    def _on_its_own_scale(self, outcome: EngineOutcome) -> EngineOutcome:
        """Solve again if a solution passed only because it was judged on too large a scale."""
        tracker, forms, x0 = self._tracker, self._forms, self._start.x
        if not (outcome.solved and self._start_may_mislead) or tracker.options.preset == "paper":
            return outcome
        if not (own := find_own_scale(forms, x0, outcome.at)) or own.confirms(outcome):
            return outcome
        lower = None
        for place, start, form in own.starts(x0):
            self._note(f"Solving again from {place}, in units as tiny as the solution")
            further = self._in_units(start, form)
            if further.ending is End.UNBOUNDED or (further.solved and own.is_as_good(further.at)):
                return further
            if own.is_clearly_lower(further.at):
                lower = further
        if lower:
            tracker.choose(lower.at, lower.multipliers)
            raise Stop(Status.STALLED, _NOT_SHOWN)
        return outcome

    def _in_units(self, start: Linearisation, form: StandardForm) -> EngineOutcome:
        self._watch.reset()
        if self._forms.hessian is not None:
            return self._barrier.run(start, form)
        engine = LagrangianEngine(form, self._watch, in_units=True)
        return engine.run(start, self._none, CONSTANTS.last_steps)

    def _attempts(self) -> Attempts:
        """Yield the outcome of each engine. The next is run only if the caller asks for it."""
        tracker, start, forms = self._tracker, self._start, self._forms
        if not tracker.free.any():
            yield self._nothing_free()
            return
        if forms.hessian is not None and not self._factor_fits():
            self._note("No factor, since it would not fit in memory")
            forms.hessian = None
        if forms.hessian is None:
            yield from self._without_a_factor(start, self._given)
        else:
            yield from self._with_a_factor(start)
        multistart = Multistart(forms, self._barrier)
        if scattered := multistart.suits and self._least_violation():
            yield from self._from_scattered_starts(multistart)
        if not scattered or tracker.has_feasible_point():
            yield from self._from_near_starts(start)
        if forms.hessian is not None:
            yield from self._last_resorts(start)
        if not scattered and multistart.suits and self._least_violation():
            yield from self._from_scattered_starts(multistart)

    def _from_scattered_starts(self, multistart: Multistart) -> Attempts:
        self._note("Engine: restoration from scattered starts, since no point is feasible")
        if found := multistart.feasible_point(self._start.x):
            self._note("Engine: barrier method, from that feasible point")
            yield self._barrier.run(found, self._forms.local(found, self._forms.sizes))

    def _from_near_starts(self, start: Linearisation) -> Attempts:
        tracker, forms, random = self._tracker, self._forms, np.random.default_rng(0)
        for shake in CONSTANTS.shakes:
            if near := shaken_start(tracker, start.x, forms.sizes, shake, random):
                self._note("Starting again, near the first start")
                if forms.hessian is None:
                    yield from self._without_a_factor(near, None)
                else:
                    yield self._barrier.run(near, forms.at(near, forms.units[0], forms.sizes))

    def _last_resorts(self, start: Linearisation) -> Attempts:
        """Each engine has weighed the objective and scaled the rows, so evidence may be lacking.

        Or it may lie far from the point that is least violated in the user's units.
        """
        tracker, forms, least = self._tracker, self._forms, self._least_violation()
        if least and self._rivals_the_best(least.at, 1.0):
            return
        best = None if tracker.has_feasible_point() else tracker.visit(self.result(False)[0].x)
        if best and not tracker.is_feasible(best):
            self._note("Engine: restoration, from the least violated point")
            form = forms.with_rows_alike(best) if least else forms.local(best, forms.sizes)
            if (found := self._barrier.feasible_near(best, form)).ending is End.FEASIBLE:
                self._note("Engine: barrier method, from that feasible point")
                found = self._barrier.run(found.at, forms.local(found.at, forms.sizes))
            yield found
        if not self._least_violation():
            yield from self._without_a_factor(start, None, CONSTANTS.last_steps)

    def _with_a_factor(self, start: Linearisation) -> Attempts:
        forms = self._forms
        if is_square(self._tracker):
            yield from self._equations(start)
        if self._given is not None or seems_solved(self._tracker, start):
            yield self._from_nearby(start)
        self._note("Engine: barrier method")
        yield self._barrier.run(start, forms.first)
        far = None if self._linear.x is None else self._tracker.visit(self._linear.x)
        if far and has_outgrown(forms.first, far):
            self._note("Engine: barrier method, from the far point at which the linear rows hold")
            yield self._barrier.run(far, forms.local(far, forms.sizes))
        yield from self._barrier.other_ways(start)

    def _equations(self, start: Linearisation) -> Attempts:
        form = self._forms.first
        self._note("Engine: Newton's method, since equations and free variables are as many")
        yield SquareEngine(form).run(start)
        self._note("Engine: least squares, from the start again")
        found = LeastSquaresEngine(form).run(start)
        if found.ending is not End.FEASIBLE:
            yield found
            return
        self._note("Engine: Newton's method, since a root is near")
        yield SquareEngine(form).run(found.at)
        if not found.at.gradient.any():  # with an objective, other roots may be far better
            self._note("Engine: barrier method, from near that root")
            yield self._barrier.warm(found.at, form, self._none)

    def _from_nearby(self, start: Linearisation) -> EngineOutcome:
        given = self._none if self._given is None else self._given
        form = self._forms.for_warm_start() if given.any() else self._forms.first
        if are_misleading(form, start, given):
            return EngineOutcome(End.STUCK, start, given, "the given multipliers are misleading")
        self._note("Engine: Newton's method on the active limits, since the start is warm")
        newton = ActiveSetNewton(form, self._system, Accuracy(form), damped=False)
        if outcome := newton.from_warm_start(start, form.scaled_multipliers(given)):
            return outcome
        if not given.any():
            return EngineOutcome(End.STUCK, start, given, "the start is not a solution")
        self._note("Engine: barrier method, since the active limits have changed too much")
        return self._barrier.warm(start, self._forms.first, given, newton.first_error)

    def _without_a_factor(
        self, start: Linearisation, given: Vector | None, most_steps: float = np.inf
    ) -> Attempts:
        tracker, form = self._tracker, self._forms.first
        self._note(f"Engine: augmented Lagrangian round {tracker.options.method}")
        if given is None or are_misleading(form, start, given):
            given = self._none
            if not seems_solved(tracker, start):
                start = tracker.visit(tracker.box.pushed_inside(start.x)) or start
        engine = LagrangianEngine(form, self._watch)
        yield (outcome := engine.run(start, given, most_steps))
        if (
            most_steps == np.inf
            and (found := engine.restore(outcome.at)).ending is End.LEAST_VIOLATION
        ):
            yield found

    def _factor_fits(self) -> bool:
        """Tell whether the Newton systems can be solved, with a factor or by their diagonal."""
        tracker, start, system = self._tracker, self._start, self._system
        dense_entries = (tracker.n + tracker.m) ** 2 / 2
        if dense_entries <= MOST_ENTRIES or tracker.options.preconditioner == "hessian":
            return True
        form = self._forms.first
        system.load(form.hessian(start, np.ones(form.m)), form.jacobian(start), form.n, form.m)
        return system.fits or system.is_separable

    def _nothing_free(self) -> EngineOutcome:
        tracker, at = self._tracker, self._start
        point, share = tracker.point(at, self._none), tracker.options.acceptable_tol
        if ending := Accuracy(self._forms.first).verdict(at, point, share):
            return EngineOutcome(ending, at, self._none)
        raise Stop(Status.INFEASIBLE, self._violation("No variable is free"))

    def _feasible_near(self, at: Linearisation) -> EngineOutcome:
        if self._tracker.is_feasible(at):
            return EngineOutcome(End.FEASIBLE, at, self._none)
        form = self._forms.local(at, self._forms.sizes)
        if self._forms.hessian is None:
            return LagrangianEngine(form, self._watch).restore(at)
        return self._barrier.feasible_near(at, form)

    def _conclusion(self, outcome: EngineOutcome) -> Stop:
        tracker = self._tracker
        point = tracker.choose(outcome.at, outcome.multipliers, outcome.beside)
        if outcome.ending is End.UNBOUNDED:
            return unbounded(tracker.problem, point)
        if tracker.functions.contradicts_gradient(point.x):
            return Stop(Status.STALLED, _WRONG_GRADIENT)
        if outcome.ending is End.CONVERGED:
            return Stop(Status.CONVERGED, "The first-order conditions hold to the tolerance.")
        if outcome.reason:
            return Stop(Status.ACCEPTABLE, f"The point is a solution, but {outcome.reason}.")
        message = "The residuals are as small as rounding allows, though above the tolerance."
        return Stop(Status.ACCEPTABLE, message)

    def _violation(self, cause: str) -> str:
        violations = self._tracker.violations(self.result(False)[0])
        name = self._tracker.problem.row_name(int(violations.argmax()))
        return f"{cause}, and {name} is violated by {violations.max():.3g}."

    def _least_violation(self) -> EngineOutcome | None:
        """Return the lowest local minimum of the violation, unless a feasible point was seen."""
        tracker, scaling = self._tracker, self._forms.first.scaling
        if tracker.has_feasible_point() or tracker.rows_are_linear:
            return None
        ends = sorted(self._least, key=lambda end: largest(tracker.violations(end.at)))
        shown = (e for e in ends if violation_is_least(tracker, e.at, scaling, e.multipliers))
        return next(shown, None)

    def _rivals_the_best(self, at: Linearisation, weights: Vector | float) -> bool:
        """Tell whether the point is about as little violated as the best, with the rows weighed."""
        points = at, self.result(False)[0]
        here, best = (largest(self._tracker.violations(each) * weights) for each in points)
        return here <= CONSTANTS.as_violated * best

    def _failure(self) -> Stop:
        tracker, point = self._tracker, self.result(False)[0]
        if tracker.has_feasible_point():
            if tracker.functions.contradicts_gradient(point.x):
                return Stop(Status.STALLED, _WRONG_GRADIENT)
            sizes = tracker.judge.stationarity(point)
            if not sizes.max() > tracker.options.stationarity_tol:
                return Stop(Status.STALLED, _NOT_SHOWN)
            name = tracker.problem.variable_name(int(sizes.argmax()))
            cause = f"the derivative for {name} is {sizes.max():.3g}"
            return Stop(Status.STALLED, f"Progress has ended, but {cause}.")
        # The best point may be so only through its rows' units, which the multipliers undo.
        least = self._least_violation()
        if least and any(self._rivals_the_best(least.at, w) for w in (1.0, least.multipliers)):
            tracker.choose(least.at, self._none)
            return Stop(Status.INFEASIBLE, self._violation(LEAST_NEARBY))
        return Stop(Status.STALLED, self._violation("Progress has ended"))
