"""Chooses the preconditioner. Under `auto`, a dearer one must be likely to repay its cost.

Work is counted from structure, never timed, so a solve takes the same steps on every run.
"""

import math
from functools import cached_property, partial

import numpy as np

from cgbackend._linalg.factor import ALWAYS_DENSE, dense_work
from cgbackend._precondition.lbfgs import Lbfgs, ScaledLbfgs
from cgbackend._precondition.metrics import IDENTITY, Diagonal, Metric, State, Supplied, probe_rows
from cgbackend._precondition.newton import Newton
from cgbackend._precondition.products import MatrixNewton, TruncatedNewton, offered_product
from cgbackend._problem.box import Box
from cgbackend._problem.problem import Functions, Hessian, HessianCost, Vector
from cgbackend._problem.run import Run
from cgbackend._rules.registry import OptionError

_FIRST_REVIEW = 10
_SAMPLE = np.random.default_rng(0).random(64)
_FACTORS_PER_SOLVE = 10
_MAX_FACTOR_ENTRIES = 5e7  # about 2 GB with its copies
_NEGLIGIBLE_WORK = 5e6
_NEGLIGIBLE_ENTRIES = 1e5
_WORK_PER_ENTRY = 50
_LBFGS_BYTES = 2**28
_MOST_FOR_EARLY_LBFGS = 500_000  # beyond this many variables, only a long solve is worth its memory
_FEW_VARIABLES = 100
_UNEVEN = 0.1  # the variance of the rows' log sizes from which scaling them pays
_DEAR_WORK = 1e5  # below this, a Newton step's own overhead outweighs the evaluations that it saves


def _exact(functions: Functions, run: Run, multipliers: Vector, x: Vector) -> Hessian:
    run.nhev += 1
    return functions.hessian(x, 1.0, multipliers)


def _factor_work(newton: Newton, x: Vector) -> float:
    if len(x) <= ALWAYS_DENSE:
        return dense_work(len(x))
    system = newton.problem.system
    system.analyse(newton.hessian(x), len(x))
    return system.factor.work if system.factor.entries <= _MAX_FACTOR_ENTRIES else math.inf


class Preconditioning:
    """The preconditioner in use, and the estimates from which the next is chosen."""

    def __init__(
        self,
        functions: Functions,
        run: Run,
        box: Box | None,
        n: int,
        scale: Vector | None,
        row_count: int = 0,
    ) -> None:
        """`row_count` counts the rows that have become bounds, and so have no multipliers."""
        self._row_count = row_count
        self._functions, self._run, self._box, self._n = functions, run, box, n
        self._step_work = 2e4 + (12 if box else 3) * n
        self._automatic = run.options.preconditioner == "auto"
        self._next_review = _FIRST_REVIEW if self._automatic else math.inf
        #: The residual at which the solve is expected to end.
        self.goal = run.options.tol
        self._next_probe = 0
        self._factor_work: float | None = None
        #: The work of one CG step on the Newton equations, once it is known.
        self._product_work = 0.0
        self._product = offered_product(functions, run)
        self.metric = IDENTITY
        chosen = run.options.preconditioner
        if callable(chosen):
            self._use(Supplied(chosen), "as given")
        elif chosen == "diagonal":
            self._use(Diagonal(), "as asked")
        elif chosen in ("lbfgs", "scaled_lbfgs"):
            kind = Lbfgs if chosen == "lbfgs" else ScaledLbfgs
            self._use(kind(max(self._lbfgs_memory(), 1)), "as asked")
        elif chosen == "hessian" and self._product and self.cost is None:
            self._use(TruncatedNewton(self._product, run), "as asked")
        elif chosen == "hessian":
            if self.cost is None:
                raise OptionError("preconditioner=hessian needs a Hessian, and there is none.")
            self._use(self.newton, "as asked")
        elif scale is not None:
            self._use(Diagonal(scale**-2.0, frozen=True), "from the scaling factors")
        else:
            self._use(IDENTITY, "to start with" if self._automatic else "as asked")

    @cached_property
    def cost(self) -> HessianCost | None:
        if self._run.options.hessian_approximation != "exact":
            return None
        return self._functions.hessian_cost()

    @cached_property
    def newton(self) -> Newton:
        hessian = partial(_exact, self._functions, self._run, np.zeros(self._row_count))
        return Newton(self._run, self._box, hessian)

    @property
    def factors(self) -> bool:
        """Whether the metric in use is a factorisation."""
        return isinstance(self.metric, Newton)

    def review(self, state: State) -> Metric:
        """Return the metric for the next step."""
        nit = self._run.nit
        if not nit and self._automatic and not self.factors and self._few_and_dear():
            self._use(self.newton, "since the variables are few and the model is dear")
        if nit >= self._next_review or isinstance(self.metric, MatrixNewton):
            self._next_review = nit + max(_FIRST_REVIEW, nit // 4)
            self._reconsider(state, self._steps_left())
        metric = self.metric
        if isinstance(metric, Newton) and metric.face is not None and self.cost:
            renewal = self.cost.evaluation + metric.problem.system.factor.work
            metric.price = 0.2 * renewal / (self._functions.work + self._step_work)
        return metric

    def _few_and_dear(self) -> bool:
        """Tell whether a Newton step costs less than the n CG steps that would do its work."""
        work = self._functions.work
        if self._n > _FEW_VARIABLES or work < _DEAR_WORK:
            return False
        cost = self.cost
        if cost is None or not cost.exact:
            return False
        each = cost.set_up / _FACTORS_PER_SOLVE + cost.evaluation + dense_work(self._n)
        return each <= self._n * work

    def escalate(self, state: State) -> bool:
        """Try something stronger, since progress has ended. False if there is nothing."""
        before = self.metric
        if self._automatic:
            self._reconsider(state, math.inf)
        return self.metric is not before

    def newton_within(self, state: State, budget: float) -> Newton | None:
        """Return the factorisation in use, or the Hessian's if a few fit the budget."""
        if isinstance(self.metric, Newton):
            return self.metric
        return self.newton if self._affords_hessian(state, budget, 3) else None

    def _affords_hessian(
        self, state: State, budget: float, factors: int = _FACTORS_PER_SOLVE, patient: bool = False
    ) -> bool:
        """Estimate from the problem's size, then the Hessian's, then the factor's fill."""
        if patient:
            factors *= 3  # away from a quadratic, Newton's method itself may need many steps
        if factors * _WORK_PER_ENTRY * self._n > budget + _NEGLIGIBLE_WORK:
            return False
        cost = self.cost
        if cost is None or cost.entries > _MAX_FACTOR_ENTRIES:
            return False
        if patient and cost.entries > max(_NEGLIGIBLE_ENTRIES, self._n**2 / 4):
            budget /= 2  # a dense Hessian multiplies the solve's memory too
        if cost.exact:
            budget += _NEGLIGIBLE_WORK
        if self._factor_work is None:
            guess = _WORK_PER_ENTRY * (cost.entries + self._n)
            if cost.set_up + factors * (cost.evaluation + guess) > budget:
                return False
            self._factor_work = _factor_work(self.newton, state.x)
        return factors * (cost.evaluation + self._factor_work) <= budget

    def spent(self) -> float:
        run = self._run
        spent = run.nfev * self._functions.work + run.nit * self._step_work
        if isinstance(self.metric, MatrixNewton) and self.cost:
            spent += self.metric.count * self._product_work + run.nhev * self.cost.evaluation
        return spent

    def _affords_products(self, x: Vector, budget: float) -> bool:
        """Tell whether products with the Hessian would beat the steps of a descent in bounds."""
        if self._box is None or _WORK_PER_ENTRY * self._n > budget:
            return False
        cost, step = self.cost, self._functions.work + self._step_work
        if cost is None or not cost.exact or cost.entries > min(step, _MAX_FACTOR_ENTRIES):
            return False
        if cost.set_up + _FACTORS_PER_SOLVE * cost.evaluation > budget:
            return False
        if not self._product_work:  # the estimate of the entries may be far off, either way
            triangle, outer, _ = self.newton.hessian(x)
            entries = len(triangle.values) + (0 if outer is None else len(outer.values))
            self._product_work = 1e4 + self._n + 2 * entries
        return self._product_work < step

    def _steps_left(self) -> float:
        """Extrapolate the residual's fall over the latter half of the run."""
        history = self._run.history

        def level(end: int) -> float:
            rows = history[max(0, end - 5) : end]
            return max(min(max(row.stationarity, row.feasibility) for row in rows), 1e-300)

        half = len(history) // 2
        before, now = level(half), level(len(history))
        if now >= before:
            return math.inf
        goal = max(self.goal, 1e-300)
        return half * math.log(now / goal) / math.log(before / now)

    def _reconsider(self, state: State, steps_left: float) -> None:
        run = self._run
        multiplies = isinstance(self.metric, MatrixNewton)
        if isinstance(self.metric, Newton) or (steps_left < 2 * _FIRST_REVIEW and not multiplies):
            return
        spent = self.spent()
        # Forecasts are rough, so risk no more than a few times what is already spent. From a few
        # Newton steps they are rougher still.
        budget = spent * min(steps_left / max(run.nit, 1), 1.0 if multiplies else 3.0)
        if run.nit + min(steps_left, run.nit) > run.options.max_iter:
            budget = 100 * spent
        if self._probe_is_due(state, budget):
            probe = probe_rows(state, run.nit, least_spread=_UNEVEN / 2)
            if probe is not None and probe.spread > max(_UNEVEN, 10 * probe.noise):
                self._use(Diagonal(probe.inverse), "since the variables' scales differ")
                return
        if self._affords_hessian(state, budget, patient=not self._seems_quadratic):
            self._use(self.newton, "since progress is slow")
        elif self._product is not None:
            if not isinstance(self.metric, TruncatedNewton):
                diagonal = self.metric.inverse if isinstance(self.metric, Diagonal) else None
                self._use(TruncatedNewton(self._product, run, diagonal), "since progress is slow")
        elif multiplies:
            return
        elif self._affords_products(state.x, budget):
            self._use(MatrixNewton(self.newton.hessian, run), "since progress is slow")
        elif not isinstance(self.metric, Lbfgs) and self._lbfgs_pays(state, steps_left):
            self._next_probe = max(self._next_probe, 2 * run.nit)
            diagonal = self.metric.inverse if isinstance(self.metric, Diagonal) else None
            self._use(Lbfgs(self._lbfgs_memory(), diagonal, alone=True), "since progress is slow")

    def _probe_is_due(self, state: State, budget: float) -> bool:
        """Probe the diagonal at ever longer intervals, unless a Hessian is cheaper still."""
        nit = self._run.nit
        if (
            self.factors
            or isinstance(self.metric, Diagonal | TruncatedNewton)
            or nit < self._next_probe
        ):
            return False
        if isinstance(self.metric, Lbfgs) and self._n <= self._lbfgs_memory():
            return False  # it has learnt more than a diagonal could tell
        # Variables that move alike make the problem a small one, which a noisy scaling would undo.
        sample = state.gradient[(_SAMPLE * self._n).astype(np.intp)].astype(np.float32)
        if self._n > len(sample) and len(np.unique(sample)) <= len(sample) // 4:
            return False
        self._next_probe = 4 * nit
        return not self._affords_hessian(state, 0.1 * budget)

    def _lbfgs_pays(self, state: State, steps_left: float) -> bool:
        if self._n <= 1000:
            return True
        curved = self._box is None and state.curved_lines >= _FIRST_REVIEW // 2
        if curved and self._n <= _MOST_FOR_EARLY_LBFGS:
            return True
        long = min(self._run.nit, steps_left) >= 4 * _FIRST_REVIEW
        # On a quadratic, plain CG makes the same steps for less.
        return long and self._lbfgs_memory() >= 3 and not self._seems_quadratic

    @property
    def _seems_quadratic(self) -> bool:
        """Plain CG takes one evaluation a step on a quadratic, and about two elsewhere."""
        history = self._run.history
        half = len(history) // 2
        evaluations = history[-1].nfev - history[-1 - half].nfev
        return not isinstance(self.metric, Lbfgs) and evaluations <= 1.5 * half

    def _lbfgs_memory(self) -> int:
        return min(20 if self._n <= 1000 else 6, _LBFGS_BYTES // (16 * self._n + 1))

    def _use(self, metric: Metric, reason: str) -> None:
        self.metric, self._run.preconditioner = metric, metric.name
        self._run.log.note(f"Preconditioner: {metric.name}, {reason}")
