"""What we know of an Opti stack that CasADi keeps to itself: its solver and its last solve."""

import re
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from threading import Event
from typing import Any, NamedTuple

import casadi

from cgbackend import methods
from cgbackend_casadi._graph.graph import SYMBOLIC_LOCK
from cgbackend_casadi._solver.settings import Settings

_NATIVE_STATS, _NATIVE_TO_FUNCTION = casadi.Opti.stats, casadi.Opti.to_function
_ATTRIBUTE = "_cgbackend_state"


class SolverChoice(NamedTuple):
    """The arguments of `opti.solver`."""

    name: str
    opts: Mapping[str, Any]
    solver_opts: Mapping[str, Any]
    #: True if we did not see the call, and it may have had options.
    has_hidden_options: bool = False


@dataclass(eq=False)
class OptiState:
    """Shared by all Python objects that refer to one stack."""

    choice: SolverChoice | None = None
    #: Set once a call of `opti.solver` may have gone unseen since.
    unwatched: Event | None = None
    #: A choice, who answered to its name, and the settings that follow. Loops read them once.
    checked: tuple[SolverChoice, object, Settings] | None = None
    stats: dict[str, Any] | None = None
    #: CasADi's own stats when ours were stored. Once they differ, another solver has run since.
    native_then: str = ""


_states: weakref.WeakValueDictionary[int, OptiState] = weakref.WeakValueDictionary()


def state_of(opti: casadi.Opti) -> OptiState:
    if _ATTRIBUTE not in vars(opti):
        address = casadi.SharedObject.__hash__(opti)
        vars(opti)[_ATTRIBUTE] = _states.setdefault(address, OptiState())
    return vars(opti)[_ATTRIBUTE]


def pass_on(opti: casadi.Opti, copy: casadi.Opti) -> casadi.Opti:
    vars(state_of(copy)).update(vars(state_of(opti)))
    return copy


def _native_stats(opti: casadi.Opti) -> str:
    try:
        return repr(_NATIVE_STATS(opti))
    except RuntimeError:
        return ""


def own_stats(opti: casadi.Opti) -> dict[str, Any] | None:
    """Return the stats of the stack's last solve, if that was ours."""
    state = state_of(opti)
    if state.stats is None or _native_stats(opti) not in ("", state.native_then):
        return None
    return state.stats.copy()


def stats(opti: casadi.Opti) -> dict[str, Any]:
    return own_stats(opti) or _NATIVE_STATS(opti)


def return_status(opti: casadi.Opti) -> str:
    try:
        return stats(opti).get("return_status", "unknown")
    except RuntimeError:
        return "unknown"


def show_stats(opti: casadi.Opti, latest: dict[str, Any]) -> None:
    """Make `opti.stats()` and `opti.return_status()` tell of this solve, until Opti's next."""
    state, handle = state_of(opti), weakref.ref(opti)
    state.stats, state.native_then = latest, _native_stats(opti)
    for name, method in (("stats", stats), ("return_status", return_status)):
        if getattr(type(opti), name) is getattr(casadi.Opti, name):  # a subclass's own stays
            vars(opti)[name] = lambda method=method: method(handle())


def choice_of(opti: casadi.Opti, unwatched: Event | None = None) -> SolverChoice | None:
    """Return what `opti.solver` was last given. We see its calls until `unwatched` is set."""
    state = state_of(opti)
    if state.unwatched is None or state.unwatched.is_set():
        with SYMBOLIC_LOCK:
            state.choice, state.unwatched = _discover_choice(opti, state.choice), unwatched
    return state.choice


def _discover_choice(opti: casadi.Opti, last_seen: SolverChoice | None) -> SolverChoice | None:
    """Opti has no way to ask for its solver.

    So have it build the solver for a trivial problem, and compare that with the one that we last
    saw chosen, and with the same plugin without options.
    """
    twin = casadi.Opti.copy(opti)
    twin.subject_to()
    x = twin.variable()
    twin.minimize(x**2)

    def built(*choice: Any) -> tuple[str, str]:
        """Return the plugin's name, and the serialised solver or why there is none."""
        if choice:
            twin.solver(*choice)
        try:
            function = _NATIVE_TO_FUNCTION(twin, "probe", [], [x])
        except RuntimeError as error:
            # We are no plugin, and options such as hess_lag do not fit the trivial problem.
            named = re.search(r"Plugin '(\w+)' is not found|(\w+)Interface", str(error))
            return (named[1] or named[2].lower() if named else "another solver"), str(error)
        solver = next(f for f in function.find_functions() if f.is_a("Nlpsol", True))
        return solver.class_name().lower().removesuffix("interface"), solver.serialize()

    name, found = built()
    if "You must call 'solver'" in found:
        return None
    if last_seen and not last_seen.has_hidden_options and built(*last_seen[:3])[1] == found:
        return last_seen
    # Without a plugin nothing is built, so nothing shows whether there were options.
    return SolverChoice(name, {}, {}, name in methods() or built(name)[1] != found)
