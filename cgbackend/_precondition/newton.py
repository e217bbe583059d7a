"""The `hessian` preconditioner: a shifted factorisation, on the face that the model predicts."""

from collections.abc import Callable

import numpy as np

from cgbackend._linalg.active_set import ActiveSet
from cgbackend._linalg.kernels import dot, largest
from cgbackend._precondition.interior import follow_path
from cgbackend._precondition.metrics import Metric, State
from cgbackend._precondition.subproblem import NoFactor, Step, Subproblem
from cgbackend._problem.box import Box
from cgbackend._problem.problem import Hessian, Vector
from cgbackend._problem.run import Run

_GUESSES = 6
_ROUGH_STEPS = 3


def guess_face(problem: Subproblem, face: ActiveSet | None, rounds: int) -> tuple[Step, bool]:
    """Correct a face until its minimiser is the subproblem's, and say whether it came to that."""
    face = problem.current_face() if face is None else face
    if not problem.has_bounds:
        return problem.minimize_on(face), True
    fewest, misses = np.inf, 0
    for _ in range(rounds):
        step = problem.minimize_on(face)
        face = problem.corrected_face(step)
        changes = int(np.count_nonzero(face != step.face))
        if not changes:
            return step._replace(p=problem.clip(step.p)), True
        fewest, misses = min(fewest, changes), misses + (changes >= fewest)
        if misses > 2:
            break
    return step, False


def find_face(problem: Subproblem, guess: Step) -> Step | None:
    """Minimise the subproblem when `guess_face` could not."""
    length = min(max(largest(guess.p / problem.units), 1e-10 * problem.reach), problem.reach)
    inside = follow_path(problem, length)
    if inside is None:
        return None
    step, settled = guess_face(problem, inside.face, 2)
    if settled:
        return step
    held = inside.face
    p = np.where(held > 0, problem.upper, np.where(held < 0, problem.lower, inside.p))
    snapped_is_good = problem.value(p) <= 0.9 * problem.value(inside.p)
    return inside._replace(p=p) if snapped_is_good else inside


class Newton(Metric):
    """The inverse of a factored Hessian, renewed when its steps stop paying."""

    name = "hessian"
    sigma = 0.5
    unit_step = True

    def __init__(self, run: Run, box: Box | None, hessian: Callable[[Vector], Hessian]) -> None:
        self.hessian = hessian
        self.problem = Subproblem(run, box)
        self.face: ActiveSet | None = None
        #: The work of a new Hessian, in steps. A dear factor is kept for longer.
        self.price = 0.0
        self._damping = self._steepness = 0.0
        self._age = self._rough = 0
        self._residual = np.inf
        self._reusable = False

    def learn(self, state: State, direction: Vector, change: Vector) -> bool:
        self._age += 1
        fast, self._residual = state.residual < 0.1 * self._residual, state.residual
        if not self._reusable or not 0.2 < state.step < 5:
            return False
        assert self.face is not None
        if state.free is not None and not np.array_equal(state.free, self.face == 0):
            return False
        return fast or self._age < self.price

    def restart(self, state: State, out: Vector) -> None:
        if self._age <= 1 and 0 < state.step < 0.1:
            # The model was trusted too far: shorten the next step, as Levenberg and Marquardt do.
            self._damping = max(4 * self._damping, 0.1 * self._steepness / state.step)
        elif not state.step:
            self._damping = 0.0
        elif state.step > 0.5:
            self._damping *= 0.1 / max(1.0, state.step)
            self.problem.relax(max(1.0, state.step))
        self._age, self._residual, self._reusable = 0, state.residual, False
        self.problem.load(
            state.x, state.gradient, self.hessian(state.x), state.projected, self._damping
        )
        try:
            step = self._downhill_step(state)
        except NoFactor:
            out.fill(0.0)
            return
        self.face = step.face
        # A hair beyond the bound, so that rounding in x + p cannot fall short of it.
        np.multiply(step.p, np.where(step.face, 1 + 1e-15, 1.0), out=out)
        self._steepness = -dot(state.projected, out) / (dot(out, out * self.problem.weights) or 1.0)

    def _downhill_step(self, state: State) -> Step:
        problem = self.problem

        def downhill(step: Step) -> bool:
            return dot(state.gradient, step.p) < 0

        guess, settled = guess_face(problem, self.face, _GUESSES)
        if settled and downhill(guess):
            self._rough, self._reusable = 0, True
            return guess
        clipped = guess._replace(p=problem.clip(guess.p))
        if not settled:
            self._rough += 1
            enough = problem.value(clipped.p) < 0.25 * dot(state.gradient, guess.p) < 0
            if enough and self._rough <= _ROUGH_STEPS and downhill(clipped):
                return clipped
            self._rough = 0
            exact = find_face(problem, guess)
            if exact is not None and downhill(exact):
                return exact
        # On the current face the step is downhill whatever the model does elsewhere.
        return problem.minimize_on(problem.current_face())

    def apply(self, state: State, v: Vector, out: Vector) -> None:
        np.copyto(out, self.problem.system.solve(v))

    def forget(self) -> None:
        self.face = None
