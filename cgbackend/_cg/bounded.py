"""Solves a problem that has at most bounds."""

import math
from functools import cached_property, partial

import numpy as np

from cgbackend._cg.descent import Descent, Exit
from cgbackend._cg.margins import Margins
from cgbackend._cg.polish import NewtonPolish, has_digits_to_spare
from cgbackend._cg.scaled import ScaledDescent
from cgbackend._linalg.kernels import dot, largest, max_norm
from cgbackend._precondition.newton import Newton
from cgbackend._problem.box import Box
from cgbackend._problem.point import NO_ROWS, Point
from cgbackend._problem.presolve import Limits
from cgbackend._problem.problem import Hessian, Problem, Vector
from cgbackend._problem.report import Reporter
from cgbackend._problem.run import Run, Stop
from cgbackend._problem.solution import Status
from cgbackend._verdict.evidence import FEW_VARIABLES, Evidence, Strength
from cgbackend._verdict.judge import Judge
from cgbackend._verdict.probes import Prober
from cgbackend._verdict.rays import CHANCE, Trail, unbounded
from cgbackend._verdict.remainder import accuracy_for, own_sizes
from cgbackend._verdict.scales import measure_scales

_FIRST_PATIENCE = 8
# The steps after which a slow solve first looks at the bounds, and then at the scales.
_FIRST_REVIEW, _FIRST_MEASURE = 25, 200
# A measured scale replaces the one in use if they differ by this factor: at an end, or on the way.
_OUT_OF_SCALE, _FAR_OUT_OF_SCALE = 100.0, 1e4
_RESCALINGS = 12
_PLACINGS = 12
_ALWAYS_DIFFERENCES = 8
_MOST_FOR_A_CHEAP_HESSIAN = 1000
_EXTRA_STEPS = 10
# Shares of a variable: of its start, at which it has all but vanished, and of its size, in doubt.
_VANISHED, _IN_DOUBT = 1e-4, 1e-2


class BoundedSolver:
    """Runs the descent on the objective, and decides what each of its exits means.

    `solve` always ends by raising `Stop`; `point` is then the one to report.
    """

    def __init__(self, problem: Problem, limits: Limits, run: Run, x: Vector) -> None:
        self.problem, self.run, self.options = problem, run, run.options
        self.functions, self.box = problem.functions, limits.box
        user_scaling = self.options.nlp_scaling_method == "user-scaling"
        factors = problem.variable_scale if user_scaling else None
        self.judge = Judge(self.functions, limits, run, factors)
        self.report = Reporter(self.functions, limits, self.judge, run)
        self._no_multipliers = np.zeros(len(problem.row_lower))
        self._evaluate = partial(self.judge.evaluate, multipliers=self._no_multipliers)
        self._prober = Prober(self._evaluate, self.box)
        own_metric = callable(self.options.preconditioner)
        self._search = self._new_search(x, None if factors is None or own_metric else 1 / factors)
        self._rescalings = 0 if own_metric or self.options.preconditioner == "none" else _RESCALINGS
        #: A paper's counts are those to a stated gradient, with no probes among them.
        self._gradient_alone = self.options.preset != "tuned"
        self._accuracy = accuracy_for(self.options.tol)
        self._margins: Margins | None = None
        self._placings = 0
        self._chosen: Point | None = None
        #: The residual at which to stop, in the descent's units, if `tol` has proved too loose.
        self._aim = math.inf
        #: The step up to which the solve tries to sharpen x, once little is left to gain.
        self._last_extra_step = math.inf
        #: Whether `tol` has been met far from the minimum. A small gain is then trusted less too.
        self._misled = False
        self._next_review, self._next_measure = _FIRST_REVIEW, _FIRST_MEASURE
        #: The first row of the history whose steps are in the descent's present units.
        self._since = 0
        #: The steps at the last two rescalings. A third in one place would not help.
        self._rescaled_at = -1, -1
        self._doubt: str | None = None
        #: The first start, once a later point has taken its place as the measure of progress.
        self._far_start: Point | None = None

    @property
    def descent(self) -> Descent:
        return self._search.descent

    @property
    def point(self) -> Point:
        held = self._margins.held if self._margins else None
        return self._chosen or self._search.point._replace(held=held)

    def solve(self) -> None:
        self._begin()
        if self._starts_in_mixed_units():
            self._measure_and_rescale(_OUT_OF_SCALE)
        patience, next_chance = _FIRST_PATIENCE, math.inf
        inexact = self.judge.gradient_error(self.point) is not None
        while True:
            nit = self.run.nit
            until = min(next_chance, self._next_review)
            if self._aim < math.inf:
                until = min(until, self._last_extra_step)
            enough = self._is_enough if inexact or self._search.scales is not None else None
            ending = self.descent.minimize(self._tolerance(), patience, enough, until - nit)
            if ending is Exit.RUNAWAY:
                self.descent.watch_growth()
            if ending is Exit.RUNAWAY or (ending is Exit.TIRED and self.run.nit >= next_chance):
                next_chance = self.run.nit + CHANCE
                self._check_unbounded(self._evaluate(self.point.x.copy()), self.run.nit)
            elif ending is Exit.TIRED:
                self._review()
            elif not self._may_go_on(ending):
                exhausted = ending is not Exit.IDLE or patience > self._longest_wait()
                if self._search.preconditioning.escalate(self._search.state):
                    self._search.start()
                elif exhausted:
                    self._try_last_means()
                else:
                    patience *= 3

    def _may_go_on(self, ending: Exit) -> bool:
        """Raise a verdict, or set the descent a new goal, or return False if progress has ended."""
        if ending is Exit.SMALL_CHANGE and not self.judge.converged(self.point):
            message = "The objective changed by less than 1e-5: the paper's Himmelblau rule."
            raise Stop(Status.SMALL_CHANGE, f"{message} This need not be a minimum.")
        if self.functions.sharpen(self.point.x):
            self._search.start()
            return True
        moving = ending in (Exit.STATIONARY, Exit.SMALL_CHANGE)
        if ending is Exit.ENOUGH and not self._is_lost_in_error():
            self.descent.settle()
            moving = True
        if self._margins is not None:
            self._place(self._margins)
            if self.functions.sharpen(self.point.x):
                self._place(self._margins)
        point, residual = self.point, self._search.state.residual
        if self.judge.converged(point):
            return self._weigh(point, True, moving)
        if self._margins is not None and moving and self._placings < _PLACINGS:
            return not self._is_acceptable(point, False) or self._weigh(point, False, True)
        if moving and largest(self._search.slopes) > 1e-3 * self.options.stationarity_tol:
            self._aim = 0.1 * residual  # leave room for the gradient's own error
            return True
        if self._is_acceptable(point, False):
            return self._weigh(point, False, False)
        return self._open_margins()

    def _is_enough(self) -> bool:
        search = self._search
        if search.scales is not None and search.state.residual <= self._aim:
            return self.judge.excess(search.slopes) <= 1 or self._is_lost_in_error()
        return self._is_lost_in_error()

    def _is_lost_in_error(self) -> bool:
        """Tell whether every slope is within the error of the differences that gave it."""
        point = self.point
        error = self.judge.gradient_error(point)
        if error is None or not max_norm(error) < math.inf:
            return False
        return bool((self.judge.stationarity(point) <= error).all())

    def _tolerance(self) -> float:
        """Return the residual, in the descent's units, at which the point may be a solution."""
        tol, search = self.options.stationarity_tol, self._search
        if search.scales is not None:
            excess = self.judge.excess(search.slopes)
            tol = search.state.residual / (2 * excess) if excess > 1 else math.inf
        tol = min(tol, self._aim)
        if search.state.residual > 0 and tol < math.inf:
            search.preconditioning.goal = tol * largest(search.slopes) / search.state.residual
        return tol

    def _begin(self) -> None:
        """Evaluate the start, from just inside the bounds if it is singular or flat on them."""
        search, box = self._search, self.box
        if not search.start():
            x = search.point.x.copy()
            inside = self._pushed_inside()
            if np.array_equal(inside, x) or not search.start(inside):
                self._chosen = self._evaluate(x)
                raise Stop(Status.INVALID_START, "The model is undefined at the starting point.")
        if box is not None and not self._gradient_alone:
            x, value, gradient, *_ = search.point
            flat = (gradient == 0) & ~box.inside(x)  # as for x y at 0: CG could never leave
            flat[box.fixed] = False
            if flat.any():
                x = x.copy()
                moved = search.start(np.where(flat, self._pushed_inside(), x))
                if not moved or search.state.value >= value:
                    search.start(x)
        x0, x = self.problem.x0, search.point.x
        self._start = Point(x0 if np.array_equal(x, x0) else x.copy(), search.state.value, NO_ROWS)
        self.descent.watch_growth()
        self.report(search.point, largest(search.slopes), 0.0, 0.0)
        self.run.check_time()

    def _starts_in_mixed_units(self) -> bool:
        """The first steps in such units could throw a variable onto a plateau, far from home."""
        if len(self._start.x) > FEW_VARIABLES or not self.run.may_step:
            return False
        sizes = np.abs(self._search.state.x[self._search.state.projected != 0])
        if not sizes.any():
            return False
        least, most = sizes[sizes > 0].min(), sizes.max()
        return bool(_OUT_OF_SCALE * least < min(most, 1.0) or _FAR_OUT_OF_SCALE * least < most)

    def _pushed_inside(self) -> Vector:
        state = self._search.state
        return self._search.outward(state.box.pushed_inside(state.x) if state.box else state.x)

    def _new_search(self, x: Vector, scales: Vector | None) -> ScaledDescent:
        rows, box = len(self._no_multipliers), self._prober.box
        return ScaledDescent(self.functions, self.run, box, x, rows, self.report, scales)

    def _longest_wait(self) -> float:
        """Plain CG may need about n steps to better a residual; Newton's method does not."""
        if self._search.preconditioning.factors:
            return _FIRST_PATIENCE
        return max(50, min(len(self._start.x), self.run.nit // 2))

    def _move_to(self, x: Vector) -> None:
        """Go on from a point that a probe has found, as one more step."""
        distance = max_norm(x - self.point.x)
        if self._search.start(x) and distance and self.run.may_step:
            self.report(self.point, largest(self._search.slopes), 1.0, distance, "probe")

    # Success

    def _weigh(self, point: Point, converged: bool, moving: bool, last: bool = False) -> bool:
        """Raise a success if little is left to gain. Else return whether there is a way on."""
        if not self._gradient_alone and len(point.x):
            if self.run.may_step and self._open_margins():
                return True
            if self._trail.still_slopes(point, self.judge.stationarity):
                return False
            moving = moving and self._search.state.residual > 0
            evidence = self._evidence(point)
            if (way_on := self._act_on(evidence, moving, last)) is not None:
                return way_on
            if self._begins_anew(point):
                return True
            if converged and evidence.step_is_by_differences:
                point = self._after_known_step(evidence)
            del evidence  # its vectors would add to the peak of memory
        raise self._success(self._polished(point, True) if converged else point, converged)

    def _after_known_step(self, evidence: Evidence) -> Point:
        """Where x is not sharp, take the Newton step that a Hessian by differences has given."""
        point, judge = evidence.point, self.judge
        if evidence.strength is Strength.SHORT_STEP or not self._may_take_extra_steps():
            return point
        near = evidence.after_newton_step()
        flatter = max_norm(judge.slopes(near)) < max_norm(judge.slopes(point))
        return near if flatter and near.fun <= point.fun and judge.converged(near) else point

    def _begins_anew(self, point: Point) -> bool:
        """Beside a far start every gain looks small, so judge the point as a start of its own.

        A variable that has all but vanished may be a fit's amplitude, and hide the others' slopes.
        """
        x, start = point.x, self._start
        if self._far_start or len(x) > FEW_VARIABLES or not self._may_take_extra_steps():
            return False
        shrunk = np.abs(x) < _VANISHED * np.abs(start.x)
        if not (x[shrunk].any() and abs(point.fun) < _VANISHED**2 * (start.fun - point.fun)):
            return False
        self._start = Point(x.copy(), point.fun, NO_ROWS)
        if not self._evidence(point).doubts(~shrunk & (x != 0), _IN_DOUBT):
            self._start = start
            return False
        self.run.log.note("Going on, since the start was far larger than this point")
        self._far_start, self._last_extra_step = start, math.inf
        self._measure_and_rescale(_OUT_OF_SCALE)
        self._aim = 0.1 * self._search.state.residual
        return True

    def _act_on(self, evidence: Evidence, moving: bool, last: bool) -> bool | None:
        """Return None for a success, or else whether the descent has been given a way on."""
        run, strength = self.run, evidence.strength
        ends = strength >= Strength.SMALL_GAIN or not moving
        if ends and run.may_step and (lower := evidence.lower_point(1e3 * self.descent.noise)):
            run.log.note("Leaving a saddle point")
            self._move_to(lower.x)
            self._aim = self._last_extra_step = math.inf
            return True
        if strength is Strength.SHORT_STEP:
            return None
        if strength is Strength.SMALL_GAIN and not self._is_worth_sharpening(evidence):
            return None
        if evidence.measured and evidence.differs_in_scale(_OUT_OF_SCALE):
            moving |= self._rescale(evidence.measured.scales)
        share, variable, _ = evidence.remainder
        self._doubt = self.problem.variable_name(variable)
        if not moving:
            needed = Strength.LAST_RESORT if last else Strength.SMALL_GAIN
            return None if strength >= needed else False
        if strength is not Strength.SMALL_GAIN:
            self._last_extra_step = math.inf
            self._misled |= strength is Strength.NONE
        elif self._last_extra_step == math.inf:
            self._last_extra_step = run.nit + _EXTRA_STEPS + self._misled * (run.nit + _EXTRA_STEPS)
        self._aim = self._search.state.residual * min(max(0.1 * self._accuracy / share, 1e-6), 0.1)
        return True

    def _is_worth_sharpening(self, evidence: Evidence) -> bool:
        """With nothing left to gain, tell whether a few more steps are likely to better x."""
        run, search, point = self.run, self._search, evidence.point
        if run.nit >= self._last_extra_step or not self._may_take_extra_steps():
            return False
        if self._misled or self._last_extra_step < math.inf:
            return self._misled
        cheap = len(point.x) <= FEW_VARIABLES or search.preconditioning.factors
        matters = evidence.remainder.gain > self._accuracy * abs(point.fun)
        if cheap and (matters or self.judge.gradient_error(point) is None):
            return True
        if run.nit > 10 * _EXTRA_STEPS or not matters:
            return False
        return evidence.has_far_to_go and evidence.differs_in_scale(_OUT_OF_SCALE)

    def _may_take_extra_steps(self) -> bool:
        """A limit that the user has set must not turn a success into a failure."""
        run, options = self.run, self.options
        steps = min(options.max_iter, options.max_ipopt_iter or math.inf)
        return steps > 2 * (run.nit + _EXTRA_STEPS) and run.evaluations_left > run.nfev + 100

    def _evidence(self, point: Point) -> Evidence:
        search, run, n = self._search, self.run, len(point.x)
        error = self.judge.gradient_error(point)
        evidence = Evidence(
            self._prober, point, self._start, search.scales, self.options.tol, error
        )
        evidence.add_history(run.history[self._since :])
        metric = search.preconditioning.metric
        if self._cheap_newton():
            evidence.add_hessian(self._hessian)
        elif isinstance(metric, Newton) and metric.face is not None:
            step = np.empty(n)
            metric.apply(search.state, search.state.projected, step)
            evidence.add_step(-search.outward(step))
        elif self._differences_pay(evidence, error is None):
            evidence.add_hessian(None)
        if not evidence.slopes_vanish:
            evidence.measure()
        return evidence

    def _differences_pay(self, evidence: Evidence, exact: bool) -> bool:
        """Tell whether a Hessian by differences adds little to the solve, or is called for."""
        run, n = self.run, len(self._start.x)
        if n > min(FEW_VARIABLES, run.evaluations_left / 4):
            return False
        if n <= (_ALWAYS_DIFFERENCES if exact else _ALWAYS_DIFFERENCES / 2):
            return True
        # A stationary start is as likely a saddle as not.
        return (exact and (not run.nit or 30 * n <= run.nfev)) or evidence.may_be_in_a_valley

    def _hessian(self, x: Vector) -> Hessian:
        self.run.nhev += 1
        return self.functions.hessian(x, 1.0, self._no_multipliers)

    def _cheap_newton(self) -> Newton | None:
        """Return the Hessian's factorisation, where that is allowed and costs next to nothing."""
        choice, state = self._search.preconditioning, self._search.state
        if self.options.preconditioner not in ("auto", "hessian") or self._gradient_alone:
            return None
        if len(state.x) > _MOST_FOR_A_CHEAP_HESSIAN or not (choice.cost and choice.cost.exact):
            return None
        return choice.newton_within(state, 0.0)

    def _polished(self, point: Point, converged: bool) -> Point:
        """Polish where that costs next to nothing, or where the factorisation is in use."""
        search, tol = self._search, self.options.tol
        if self._gradient_alone or not self.run.may_step:
            return point
        if converged and has_digits_to_spare(max_norm(self.judge.slopes(point)), tol):
            return point
        newton = self._cheap_newton() if converged else search.preconditioning.metric
        if not isinstance(newton, Newton):
            return point

        def evaluate(x: Vector) -> Point:
            return self._prober.at(x)._replace(held=point.held)

        polish = NewtonPolish(search, newton, evaluate, self.judge.converged)
        better = polish.polish(point, converged, tol)
        rounding = max(self.descent.noise, 1e-15 * min(1.0, abs(self._start.fun)))
        return better if better.fun <= point.fun + rounding else point

    def _success(self, point: Point, converged: bool) -> Stop:
        if self.functions.contradicts_gradient(point.x):
            message = "The objective falls where its gradient says it rises: check the gradient."
            return self._finish(point, Stop(Status.STALLED, message))
        if not converged:
            message = "The residuals are as small as rounding allows, though above the tolerance."
            return self._finish(point, Stop(Status.ACCEPTABLE, message))
        message = "The first-order conditions hold to the tolerance."
        if not self.run.nit and len(point.x) and np.array_equal(point.x, self._start.x):
            message += " The start was already stationary: it may be a saddle or a maximum."
        return self._finish(point, Stop(Status.CONVERGED, message))

    def _finish(self, point: Point, stop: Stop) -> Stop:
        """Make `point` the one to report, as one more iterate if the descent is elsewhere."""
        self._chosen = point
        here = self._search.point.x
        distance = 0.0 if point.x is here else max_norm(point.x - here)
        if distance and self.run.may_step:
            self.report(point, max_norm(self.judge.slopes(point)), 1.0, distance, "newton")
        return stop

    # Slow progress

    def _review(self) -> None:
        nit = self.run.nit
        if nit >= self._last_extra_step:
            self._aim = math.inf
        if nit < self._next_review:
            return
        self._next_review = 2 * nit
        if not self._open_margins() and nit >= self._next_measure:
            self._next_measure = 4 * nit
            self._measure_and_rescale(_FAR_OUT_OF_SCALE)

    def _measure_and_rescale(self, factor: float) -> bool:
        if not self._rescalings or self._gradient_alone:
            return False
        point, scales = self._evaluate(self.point.x.copy()), self._search.scales
        scales = np.ones(len(point.x)) if scales is None else scales
        found = measure_scales(self._prober, point, own_sizes(point.x, self._start.x), scales)
        differs = found and largest(np.log(found.scales / scales)) > math.log(factor)
        return bool(found and differs and self._rescale(found.scales))

    def _rescale(self, scales: Vector) -> bool:
        if not self._rescalings or self._rescaled_at == (self.run.nit, self.run.nit):
            return False
        self._rescaled_at = self._rescaled_at[1], self.run.nit
        self._rescalings -= 1
        before, x = self._search, self.point.x.copy()
        self.run.log.note("Rescaling the variables by their measured curvature")
        self._search = self._new_search(x, scales)
        try:
            started = self._search.start()
        except BaseException:
            self._search = before
            raise
        if not started:
            self._search = before
            return False
        self._since, self._aim = self.run.nit, math.inf
        self.descent.watch_growth()
        if before.preconditioning.factors or len(x) <= FEW_VARIABLES:
            self._search.preconditioning.escalate(self._search.state)
        return True

    def _open_margins(self) -> bool:
        """Keep the descent off the bounds from now on, if an infinite slope there blocks it."""
        if self.box is None or self._margins is not None or self._gradient_alone:
            return False
        x = self.point.x.copy()
        margins = Margins(self.box, self._start.x, x, self._evaluate)
        if not margins.are_needed(x, self._search.state.projected != 0):
            return False
        self.run.log.note("Keeping off the bounds, where a slope is infinite")
        self._margins = margins
        self._confine(x, margins.inner)
        return True

    def _place(self, margins: Margins) -> None:
        self._placings += 1
        negligible = self._accuracy * min(self._start.fun - self.point.fun, 1.0)
        self._confine(*margins.place(self.point.x.copy(), max(negligible, self.descent.noise)))

    def _confine(self, x: Vector, box: Box) -> None:
        self._prober.box = box
        self._search.confine(box)
        box.project(x)
        self._move_to(x)

    # Failure

    @cached_property
    def _trail(self) -> Trail:
        return Trail(self._start.x, self._start.fun, self.box)

    def _check_unbounded(self, point: Point, nit: float) -> None:
        trail, near = self._trail, self._evaluate
        if far := trail.follow(point, near) or trail.lost_in_rounding(point, near, nit):
            raise self._finish(far, unbounded(self.problem, far))

    def _is_acceptable(self, point: Point, exhausted: bool) -> bool:
        """Tell whether the slopes exceed the tolerance by their rounding alone."""
        if self._margins is not None:
            point = point._replace(held=self._margins.settled)
        sizes = own_sizes(point.x, self._start.x) if exhausted else None
        if not self.judge.acceptable(point, exhausted, sizes):
            return False
        return not self._trail.falls_further(self.point, self._evaluate)

    def _try_last_means(self) -> None:
        """Progress has ended. Raise the verdict, unless there is a way on after all."""
        self._start = self._far_start or self._start
        self._check_unbounded(self.point, self.run.nit)
        point = self._polished(self.point, False)
        if (converged := self.judge.converged(point)) or self._is_acceptable(point, True):
            if self._weigh(point, converged, False, last=True):
                return
        elif self._measure_and_rescale(_OUT_OF_SCALE):
            return
        elif self._is_at_rounding_level(point):
            raise self._success(point, False)
        else:
            self._doubt = None
        self._check_unbounded(point, math.inf)
        raise self._finish(point, Stop(Status.STALLED, self._cause(point)))

    def _is_at_rounding_level(self, point: Point) -> bool:
        """Rounding in the steepest slopes may keep the others above their own, by a few digits."""
        options, residual = self.options, max_norm(self.judge.slopes(point))
        if self._gradient_alone or not options.acceptable_tol or residual > options.dual_inf_tol:
            return False
        evidence = self._evidence(point)
        if evidence.strength is not Strength.SHORT_STEP or not evidence.is_sharp():
            return False
        return not self._trail.falls_further(point, self._evaluate)

    def _cause(self, point: Point) -> str:
        if self._doubt is not None:
            cause = f"{self._doubt} may be far from its best value, though its derivative is small"
        else:
            sizes = self.judge.stationarity(point)
            name = self.problem.variable_name(int(sizes.argmax()))
            cause = f"the derivative for {name} is {sizes.max():.3g}"
        return f"Progress has ended, but {cause}. {self._advice(point)}".rstrip()

    def _advice(self, point: Point) -> str:
        if self.judge.gradient_error(point) is not None:
            return "Finite differences are too inexact here: supply the gradient."
        downhill = -self._search.slopes
        step = 1e-6 * max(1.0, largest(point.x)) / (largest(downhill) or 1.0)
        ahead = self._evaluate(point.x + step * downhill)
        if dot(ahead.gradient, downhill) < 0 and ahead.fun > point.fun + self.descent.noise:
            return "The objective rises where its gradient says it falls: check the gradient."
        return ""
