"""What the front ends and `cgbackend run` share when they stand in for Ipopt.

Unlike `cgbackend.backend`, this may change between releases.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from cgbackend._options.ipopt_names import from_ipopt, warn_of_ignored, with_options_file
from cgbackend._options.options import resolve_options
from cgbackend._problem.problem import Vector
from cgbackend._problem.progress import Progress

__all__ = [
    "IpoptCall",
    "Progress",
    "Replacements",
    "SolveOutcome",
    "StandIn",
    "Watcher",
    "merged_options",
    "warn_of_ignored",
    "with_options_file",
]


class IpoptCall(NamedTuple):
    """A solve that was meant for Ipopt, with all that Ipopt would need to do it."""

    #: A Pyomo model, the path of a .nl file, or a CasADi Function (x, p) -> (f, g).
    problem: Any
    #: Ipopt's own options, as they were given.
    options: Mapping[str, Any]
    #: The options of Pyomo's .nl writer, or of CasADi's `nlpsol`.
    interface: Mapping[str, Any]
    #: Whether the solve writes its own log.
    logged: bool
    #: CasADi's x0, p and limits.
    inputs: Mapping[str, Vector] | None = None


class SolveOutcome(NamedTuple):
    """How one of those solves ended."""

    status: str
    success: bool
    #: In the user's sense. NaN if unknown.
    objective: float
    x: Vector
    #: Pyomo's variable for each entry of x.
    variables: Sequence[Any] = ()
    #: Time that was spent on this solve before it began, in building the solver.
    set_up: float = 0.0


#: Returns a context to hold round the solve. Its value is to be called with the outcome.
Watcher = Callable[[IpoptCall], AbstractContextManager[Callable[[SolveOutcome], object]]]


def merged_options(
    method: str, for_ipopt: Mapping[str, Any], own: Mapping[str, Any]
) -> dict[str, Any]:
    """Restate the options that were addressed to Ipopt, and let our own override them."""
    restated = from_ipopt(method, for_ipopt)
    for ours, theirs in (("max_iter", "max_ipopt_iter"), ("max_wall_time", "max_cpu_time")):
        if own.get(ours) is not None:
            restated.pop(theirs, None)
    return restated | dict(own)


@dataclass(frozen=True)
class StandIn:
    """The method that takes Ipopt's place, and our own options for each of its solves."""

    method: str
    options: Mapping[str, Any] = field(default_factory=dict)
    watcher: Watcher | None = None

    def __post_init__(self) -> None:
        resolve_options(self.method, self.options)  # a mistake shows before anything is patched

    def watch(self, call: IpoptCall) -> AbstractContextManager[Callable[[SolveOutcome], object]]:
        return nullcontext(lambda _: None) if self.watcher is None else self.watcher(call)


class Replacements:
    """Attributes of a modelling library that are replaced for as long as anyone holds them."""

    _INHERITED = object()

    def __init__(self, changes: Callable[[], Iterable[tuple[Any, str, Any]]]) -> None:
        """`changes` lists each class or module, with the name and the value to set on it."""
        self._changes = changes
        self._originals: list[tuple[Any, str, Any]] = []
        self._holders: list[StandIn | None] = []
        self._lock = threading.Lock()
        #: Set when the replacements that are now in force are undone.
        self.ended = threading.Event()

    def hold(self, stand_in: StandIn | None = None) -> None:
        with self._lock:
            if not self._holders:
                self.ended = threading.Event()
                for owner, name, value in list(self._changes()):
                    self._originals.append((owner, name, vars(owner).get(name, self._INHERITED)))
                    setattr(owner, name, value)
            self._holders.append(stand_in)

    def _release(self, stand_in: StandIn) -> None:
        with self._lock:
            self._holders = [holder for holder in self._holders if holder is not stand_in]
            if self._holders:
                return
            self.ended.set()
            while self._originals:
                owner, name, original = self._originals.pop()
                if original is self._INHERITED:
                    delattr(owner, name)
                else:
                    setattr(owner, name, original)

    @contextmanager
    def standing_in(self, method: str | StandIn) -> Iterator[None]:
        stand_in = replace(method) if isinstance(method, StandIn) else StandIn(method)
        self.hold(stand_in)
        try:
            yield
        finally:
            self._release(stand_in)

    @property
    def stand_in(self) -> StandIn | None:
        """That of `cgbackend run`, which applies to every solve, or else the innermost block's."""
        held = [holder for holder in reversed(self._holders) if holder is not None]
        return next((holder for holder in held if holder.watcher), held[0] if held else None)
