"""What the parts that keep judged rows share in their targets and reports."""

import math
from collections.abc import Sequence

from benchmarks.speed.probes import METHOD
from cgbackend_bench.reports import Pairing, Row, document, exceptions_list, overview

#: Both solvers on the same CasADi graph.
GRAPH, IPOPT = f"{METHOD}:via=nlpsol", "ipopt:via=nlpsol"


def over(both: Pairing) -> str:
    return f"over {len(both.pairs)} problems"


def share(count: int, part: int, whole: int) -> int:
    """Carry a target of `part` in `whole` over to `count` problems."""
    return math.ceil(count * part / whole)


def speedups_of(both: Pairing) -> list[float]:
    return [1 / ratio for ratio in both.ratios("time")]


def report(method: str, rows: Sequence[Row], *more: str) -> str:
    return document(method, overview(rows), exceptions_list(rows), *more)
