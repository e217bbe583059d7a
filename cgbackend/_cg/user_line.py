"""Runs a registered line search or first trial step on the descent's path."""

import math
from collections.abc import Callable, Sequence

from cgbackend._cg.direction import Direction
from cgbackend._cg.line_search import Sample, SearchResult
from cgbackend._cg.path import Path
from cgbackend._rules.lines import Line, PastStep

Chooser = Callable[[Line], float]


class _OutOfTrials(Exception):
    """Ends a user's search, which may have no limit of its own."""


class PathLine(Line):
    """Evaluates no step twice, and a gradient only when its slope is asked for."""

    def __init__(
        self, path: Path, direction: Direction, past: Sequence[PastStep], max_trials: int
    ) -> None:
        super().__init__(path.state.value, direction.slope, direction.gg, direction.square, past)
        self._path, self._max_trials = path, max_trials
        self._samples = {0.0: Sample(0.0, self.f, self.gd)}

    def sample(self, step: float) -> Sample:
        if step not in self._samples:
            self._samples[step] = self._path.value(step)
        return self._samples[step]

    def value(self, step: float) -> float:
        value = self._trial(float(step)).value
        return math.inf if math.isnan(value) else value

    def slope(self, step: float) -> float:
        sample = self._path.complete(self._trial(float(step)))
        self._samples[sample.step] = sample
        return sample.slope

    def _trial(self, step: float) -> Sample:
        spent = step not in self._samples and len(self._samples) > self._max_trials
        if spent or not math.isfinite(step):
            raise _OutOfTrials
        return self.sample(step)

    def ask(self, chooser: Chooser) -> float | None:
        """Return the step that the user's function chooses, or None if that is no step."""
        try:
            step = chooser(self)
        except _OutOfTrials:
            return None
        return step if 0 < step < math.inf else None

    def search(self, chooser: Chooser) -> SearchResult:
        """The step is taken even if it is higher, as a nonmonotone search needs."""
        if step := self.ask(chooser):
            sample = self._path.complete(self.sample(step))
            if not math.isnan(sample.value):
                return SearchResult(sample, True)
        defined = (s for s in self._samples.values() if s.step >= 0 and not math.isnan(s.value))
        return SearchResult(min(defined, key=lambda sample: sample.value), False)
