"""The CG driver: one loop for every rule, line search and preconditioner, within bounds."""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import partial

import numpy as np

from cgbackend._cg.direction import Change, Direction
from cgbackend._cg.line_search import Conditions, Sample, SearchResult, search
from cgbackend._cg.merit import Merit, Objective
from cgbackend._cg.path import Path
from cgbackend._cg.short_steps import ShortSteps
from cgbackend._cg.user_line import Chooser, PathLine
from cgbackend._cg.valley import Valley
from cgbackend._linalg.kernels import dot, largest
from cgbackend._options.options import Options
from cgbackend._precondition.choice import Preconditioning
from cgbackend._precondition.lbfgs import Lbfgs
from cgbackend._precondition.metrics import IDENTITY, Metric, State
from cgbackend._problem.box import Box
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Vector
from cgbackend._problem.run import Run
from cgbackend._rules.lines import PastStep
from cgbackend._rules.registry import parts

_HIMMELBLAU = 1e-5  # Wu 2017, section 3: both tau1 and tau2
_RUNAWAY = 1e5
_QUADRATIC = 1e-4
# A secant step towards a flat minimum leaves up to half of the slope. A search that went on to the
# line's minimum there would overshoot in the stiffer variables.
_LOOSE_SIGMA = 0.6
_VISIBLE = 1e-10  # a relative change in f that is surely not rounding
_DUST = 1e-14  # a start this far below the others stands for 0


class Exit(Enum):
    """Why `Descent.minimize` returned."""

    STATIONARY = auto()
    SMALL_CHANGE = auto()
    #: The caller's own test held.
    ENOUGH = auto()
    #: Many steps have lowered neither the value nor the gradient. The caller may go on.
    IDLE = auto()
    #: No step is possible, even along steepest descent.
    STUCK = auto()
    #: The iterate has grown by orders of magnitude. The caller may go on.
    RUNAWAY = auto()
    #: The caller's limit on steps is reached.
    TIRED = auto()


def _conditions(options: Options, default_sigma: float) -> Conditions:
    kind, delta = options.line_search, options.delta
    sigma = options.sigma or max(default_sigma, min(2 * delta, (1 + delta) / 2))
    sigma1, sigma2 = sigma, sigma if kind == "strong_wolfe" else math.inf
    if kind == "general_wolfe":
        sigma1 = options.sigma1 or sigma
        sigma2 = sigma if options.sigma2 is None else options.sigma2
    return Conditions(
        kind,
        delta,
        options.delta1 or delta / 2,
        sigma1,
        sigma2,
        options.p1,
        options.p2,
        options.max_trials,
        options.accept_last_trial,
        options.preset == "tuned",
    )


def _chooser(options: Options, option: str) -> Chooser | None:
    """Return the function of a `Line` that the option names, if it names one."""
    function, names = parts(option)[getattr(options, option)]
    return function and partial(function, **{name: options.step_parameters[name] for name in names})


class Descent:
    """Minimises one merit function within the bounds, a step at a time."""

    def __init__(
        self,
        merit: Merit,
        box: Box | None,
        x: Vector,
        preconditioning: Preconditioning,
        report: Callable[[Point, float, float, float, str], None],
    ) -> None:
        """Take over `x`. `report(point, residual, step, |d|, kind)` hears of every step."""
        self._run: Run = merit.run
        self._options = options = merit.run.options
        self._preconditioning, self._report = preconditioning, report
        gradient = np.full_like(x, math.nan)
        projected = np.empty_like(x) if box else gradient
        self.state = State(merit, box, x, math.nan, gradient, projected, np.empty_like(x))
        self._direction = Direction(len(x), merit.run)
        self._path = Path(self.state, self._direction.vector)
        self._conditions: dict[float, Conditions] = {}
        self._own_search = _chooser(options, "line_search")
        self._own_first_step = _chooser(options, "first_step")
        self._may_rise = self._own_search is not None or options.preset == "paper"
        self._past: list[PastStep] = []
        self._interpolates = (
            options.interpolate
            and not self._own_search
            and merit.interpolates
            and not options.accelerate
            and options.line_search != "armijo"
        )
        #: Whether L-BFGS is ours to restart and lengthen. One that was asked for stays plain.
        self._adapts = options.preconditioner == "auto" and options.preset == "tuned"
        watches = self._adapts and isinstance(merit, Objective)  # whose values the history holds
        self._valley = Valley(merit.run, len(x)) if watches else None
        self._short_steps = ShortSteps()
        self._eps = options.eps
        if options.line_search == "approximate_wolfe" and not options.eps:
            self._eps = Options.eps
        #: The last step's change in the gradient; None before a restart.
        self._last: Change | None = None
        self._curvature = math.nan
        self._metric: Metric | None = None
        self._noise = self._peak = 0.0
        self._reach = math.inf
        self._travelled = 0.0
        self._best = (math.inf, math.inf)
        self._idle = 0
        #: A gradient within this ends `minimize`.
        self._final_tol = 0.0
        #: -g.d of the latest step.
        self.decrease = math.inf

    @property
    def point(self) -> Point:
        state = self.state
        return state.merit.point(state.x, state.value, state.gradient)

    @property
    def noise(self) -> float:
        """The rounding error expected in the value."""
        return max(self._eps * abs(self.state.value), self._noise, 1e-300) if self._eps else 0.0

    def start(self, x: Vector | None = None) -> bool:
        """Begin afresh, here or at x, for the merit function as it is now. False if undefined."""
        state = self.state
        self._last, self._idle, self._best = None, 0, (math.inf, math.inf)
        state.step, self._noise, self._past = 0.0, 0.0, []
        self._short_steps = ShortSteps()
        if not self._path.jump(state.x if x is None else x):
            return False
        self._travelled = largest(state.x)
        self._reach = max(self._reach, 10 * self._travelled)
        self._peak = max(self._peak, abs(state.value))
        return True

    def settle(self) -> None:
        """Replace an interpolated value and gradient by evaluated ones."""
        if self._path.interpolated:
            self._path.settle()
            self._last = None

    def minimize(
        self,
        tol: float,
        patience: float,
        enough: Callable[[], bool] | None = None,
        steps: float = math.inf,
    ) -> Exit:
        """Step until the projected gradient's norm is at most tol, or another exit applies."""
        state, options, limit = self.state, self._options, self._run.nit + steps
        self._final_tol = tol if options.norm == "max" else 0.0
        while True:
            if state.residual <= tol:
                self.settle()
                if self._norm() <= tol:
                    return Exit.STATIONARY
            if self._idle >= patience:
                self.settle()
                return Exit.IDLE
            if self._travelled > self._reach and self._has_run_away():
                self.settle()
                return Exit.RUNAWAY
            if self._run.nit >= limit:
                return Exit.TIRED
            self._run.check_iterations()
            before = state.value
            if not self._step():
                if self._preconditioning.escalate(state):
                    continue
                return Exit.STUCK
            length = math.sqrt(self._direction.square)
            self._travelled += abs(state.step) * length
            self.decrease = -self._direction.slope
            self._run.direction = self._direction.beta, self._direction.descent
            self._report(self.point, state.residual, state.step, length, self._direction.kind)
            self._watch_progress(before)
            self._watch_valley(tol)
            if enough is not None and enough():
                return Exit.ENOUGH
            if options.himmelblau and self._norm() > tol:
                size = abs(before) if abs(before) > _HIMMELBLAU else 1.0
                if abs(before - state.value) < _HIMMELBLAU * size:
                    self.settle()
                    return Exit.SMALL_CHANGE

    def _norm(self) -> float:
        state = self.state
        if self._options.norm == "max":
            return state.residual
        return math.sqrt(dot(state.projected, state.projected))

    def watch_growth(self) -> None:
        """End `minimize` with RUNAWAY once x is orders of magnitude larger than now."""
        self._travelled = largest(self.state.x)
        self._reach = _RUNAWAY * max(1.0, self._travelled)

    def _has_run_away(self) -> bool:
        self._travelled = largest(self.state.x)
        return self._travelled > self._reach

    def _watch_progress(self, before: float) -> None:
        state, (value, residual) = self.state, self._best
        lower, flatter = state.value < value - self.noise, state.residual < 0.9 * residual
        # A published or registered search need not go down at every step.
        roams = self._may_rise and abs(state.value - before) > _VISIBLE * abs(before)
        self._idle = 0 if lower or flatter or roams else self._idle + 1
        if lower or flatter:
            self._best = min(value, state.value), state.residual

    def _watch_valley(self, tol: float) -> None:
        metric, valley = self._metric, self._valley
        if valley is None or not isinstance(metric, Lbfgs):
            return
        if valley.is_time_to_land(self._direction, self.state.residual, tol):
            self._run.restarts += 1
            metric.forget()
            self._last, self._curvature = None, math.nan

    def _step(self) -> bool:
        """Take one step: by the rule, else after a restart, else along steepest descent."""
        state, direction = self.state, self._direction
        metric = self._preconditioning.review(state)
        if metric is not self._metric:
            self._metric, self._curvature = metric, math.nan
            if not isinstance(metric, Lbfgs):  # which learns from the step just taken
                self._last = None
        last, self._last = self._last, None
        if last is None:
            direction.restart(state, metric)
        else:
            direction.turn(state, metric, last)
        if self._search(metric):
            return True
        remembers = isinstance(metric, Lbfgs) and metric.unit_step
        if direction.conjugate or remembers or self._path.interpolated:
            self._run.restarts += 1
            self.settle()
            metric.forget()
            direction.restart(state, metric)
            if self._search(metric):
                return True
        if metric is IDENTITY:
            return False
        self._run.restarts += 1
        direction.restart(state, IDENTITY)
        self._curvature = math.nan
        moved = self._search(IDENTITY)
        self._last, self._curvature = None, math.nan
        return moved

    def _first_step(self, metric: Metric) -> float:
        direction, state = self._direction, self.state
        if self._options.line_search == "armijo":
            return 1.0
        if metric.unit_step:
            lengthens = self._adapts and isinstance(metric, Lbfgs)
            step = self._short_steps.first_trial(1.0) if lengthens else 1.0
            if direction.square <= 1e4:
                return step
            return min(step, 100 * max(1.0, largest(state.x)) / largest(direction.vector))
        step = -direction.slope / (self._curvature * direction.metric_square)
        if not 0 < step < math.inf:
            return self._step_by_sizes()
        if self._options.loosens_search:
            step = self._short_steps.first_trial(step)
        # Overshoot on a quadratic, since within bounds no point beyond the trial is interpolated.
        return step * (3.0 if state.box and self._path.interpolated else 1.0)

    def _step_by_sizes(self) -> float:
        """With no curvature known, change no variable by more than a tenth of its size."""
        x, usual = self.state.x, min(1.0, largest(self.state.x) or 1.0)
        sizes = np.abs(x, out=self.state.scratch)
        if self._run.nit or self._options.preset != "tuned":
            np.maximum(sizes, usual, out=sizes)  # a variable may just be passing 0
        elif sizes.min() < _DUST * usual:
            # A small start shows a variable's units. A longer move could throw it onto a plateau.
            sizes[sizes < _DUST * usual] = usual
        return 0.1 / largest(np.divide(self._direction.vector, sizes, out=sizes))

    def _search(self, metric: Metric) -> bool:
        state, direction, path = self.state, self._direction, self._path
        if not (direction.slope < 0 and 0 < direction.metric_square < math.inf):
            return False
        if not 0 < direction.square < math.inf:
            return False
        path.slope = direction.slope
        origin = Sample(0.0, state.value, direction.slope)
        # A step this long surely runs away, and a far longer one would end in rounding error.
        longest = 3 * self._reach * math.sqrt(len(state.x) / direction.square)
        line, step = None, None
        if self._own_search or self._own_first_step:
            line = PathLine(path, direction, self._past, self._options.max_trials)
            step = line.ask(self._own_first_step) if self._own_first_step else None
        step = min(step or self._first_step(metric), longest)
        if line and self._own_search:
            line.first = step
            return self._take(origin, line.search(self._own_search))
        first = line.sample(step) if line else path.value(step)
        return self._built_in_search(metric, origin, first, longest)

    def _built_in_search(
        self, metric: Metric, origin: Sample, first: Sample, longest: float
    ) -> bool:
        state, direction, path = self.state, self._direction, self._path
        interpolates = (
            self._interpolates
            and not metric.unit_step
            and self._run.evaluations_left > 2 * self._options.max_trials
        )
        sigma = metric.sigma
        relaxes = self._options.loosens_search and sigma == Metric.sigma
        curved = False
        if interpolates or relaxes:  # only the slope can show a quadratic
            first = path.complete(first)
        noise = self.noise
        if noise and self._options.preset == "tuned":
            noise = max(noise, path.blur(first))
        if interpolates or relaxes:
            curved = path.misfit(first, noise) > _QUADRATIC
            state.curved_lines = state.curved_lines + 1 if curved else 0
        # Exact steps pay on a quadratic, where they keep the directions conjugate.
        if relaxes and curved:
            sigma = _LOOSE_SIGMA
        if sigma not in self._conditions:
            self._conditions[sigma] = _conditions(self._options, sigma)
        conditions = self._conditions[sigma]
        final = interpolates and path.is_stationary(first, self._final_tol, direction.square)
        if final and conditions.decreases(origin, first, direction.square, noise):
            return self._take(origin, SearchResult(first, True))
        if interpolates and (shortcut := path.interpolate(first, noise)):
            self._remember(origin, *shortcut, conjugate=True)
            return True
        noise = noise and max(noise, path.doubt)
        outcome = search(path, origin, first, conditions, direction.square, noise, longest)
        failed = not (outcome.accepted or path.interpolated)
        if failed and (self._learn_noise(outcome.noise) or self._measure_noise()):
            first, noise = path.complete(first), max(noise, self.noise)
            outcome = search(path, origin, first, conditions, direction.square, noise, longest)
        return self._take(origin, outcome)

    def _take(self, origin: Sample, outcome: SearchResult) -> bool:
        """Move to what a search accepted or, failing that, to a point that is truly lower."""
        path = self._path
        if not outcome.accepted and not outcome.sample.value < origin.value - self.noise:
            return False
        sample = path.complete(outcome.sample)
        if math.isnan(sample.value):
            return False
        if self._options.accelerate and outcome.accepted:
            sample = self._accelerated(sample)
        self._remember(origin, sample, path.accept(sample), outcome.accepted)
        return True

    def _learn_noise(self, seen: float) -> bool:
        """Believe a rounding error that was seen, if it is news and does not look like a jump."""
        if not 0.3 * self.noise < seen <= 1e-6 * max(self._peak, abs(self.state.value)):
            return False
        self._noise = 10 * seen
        return True

    def _measure_noise(self) -> bool:
        """See how the value jitters over steps of a few ulps, which a sum that cancels may do."""
        state, length = self.state, largest(self._direction.vector)
        if not (self._eps and 0 < length < math.inf):
            return False
        ulp = math.ulp(largest(state.x)) / length
        samples = [self._path.value(count * ulp) for count in (4, 16, 64)]
        return self._learn_noise(max(abs(s.value - state.value - s.predicted) for s in samples))

    def _accelerated(self, sample: Sample) -> Sample:
        """Arzuka et al. 2016, (15): scale the step by -q / (phi' - q)."""
        q = self._direction.slope
        concave = sample.slope < q and self._options.accelerate_concave
        if not (sample.slope > q or concave) or sample.slope == 0:
            return sample
        further = self._path(sample.step * -q / (sample.slope - q))
        as_published = self._options.preset == "paper"
        ceiling = math.inf if as_published else sample.value + self.noise
        return further if further.value <= ceiling else sample

    def _remember(self, origin: Sample, sample: Sample, change: Change, conjugate: bool) -> None:
        direction = self._direction
        if self._own_search or self._own_first_step:
            self._past.append(PastStep(sample.step, origin.value, origin.slope, direction.square))
        self._short_steps.see(origin, sample)
        span = sample.step * direction.metric_square
        if sample.slope > direction.slope and span > 0:
            self._curvature = (sample.slope - direction.slope) / span
        self._last = change if conjugate else None
