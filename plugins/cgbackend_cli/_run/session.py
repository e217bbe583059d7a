"""Inside the script's process: take Ipopt's place, and keep the journal.

Imports are inside the functions, so that a script loads only the modules that it needs.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from cgbackend.stand_in import IpoptCall, SolveOutcome, StandIn
from cgbackend_cli._progress import show_progress
from cgbackend_cli._run.journal import Ending, JournalEntry, RunOrders

_until_exit = ExitStack()
_run_orders = cache(RunOrders.from_environment)


@cache
def _stand_in() -> StandIn:
    orders = _run_orders()
    for name in orders.load:
        from cgbackend_bench.harness import load_module

        load_module(name)
    return StandIn(orders.method, orders.options, watch)


def take_over(library: str) -> None:
    if library == "casadi":
        import cgbackend_casadi

        _until_exit.enter_context(cgbackend_casadi.as_ipopt(_stand_in()))
        return
    if _run_orders().compare:
        import cgbackend_cli._run.pyomo_ipopt  # noqa: F401  (saves Ipopt.solve before it is patched)
    import cgbackend_pyomo

    _until_exit.enter_context(cgbackend_pyomo.as_ipopt(_stand_in()))


@contextmanager
def watch(call: IpoptCall) -> Iterator[Callable[[SolveOutcome], None]]:
    """Time a solve. With --compare Ipopt goes first, since our solve moves the start."""
    try:
        orders = _run_orders()
    except KeyError:  # a solver was pickled under `cgbackend run`, and is used outside it
        yield lambda _: None
        return
    peer = None
    if orders.compare:
        from cgbackend_cli._run.peer import solve_with_ipopt

        peer = solve_with_ipopt(call)
    ended: list[tuple[SolveOutcome, float]] = []
    started = time.perf_counter()
    try:
        with show_progress(orders.method, enabled=not call.logged):
            yield lambda outcome: ended.append((outcome, time.perf_counter() - started))
    finally:
        if ended:
            outcome, seconds = ended[0]
            verdict = outcome.status, outcome.success, float(outcome.objective)
            ours, size = Ending(*verdict, seconds + outcome.set_up), outcome.x.size
            distance = peer.distance(outcome) if peer and outcome.success else math.nan
        else:
            ours = Ending("error", False, math.nan, time.perf_counter() - started)
            size, distance = 0, math.nan
        orders.write(JournalEntry(ours, size, peer and peer.ending, distance))
