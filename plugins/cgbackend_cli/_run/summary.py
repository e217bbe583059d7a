"""The lines with which `cgbackend run` ends."""

import math
from collections import Counter
from collections.abc import Sequence

from cgbackend_bench.reports import Cell, columns, precise
from cgbackend_cli._run.journal import Ending, JournalEntry

_MOST_ROWS = 20


def _totals(endings: Sequence[Ending]) -> str:
    counts = Counter(ending.status for ending in endings).most_common()
    seconds = sum(ending.seconds for ending in endings)
    solves = f"{len(endings)} solve{'s' * (len(endings) != 1)}"
    return f"{solves} in {seconds:.3f} s: {', '.join(f'{n} {status}' for status, n in counts)}"


def _disagreement(entry: JournalEntry) -> float:
    assert entry.ipopt is not None
    if entry.ours.success != entry.ipopt.success:
        return math.inf
    return 0.0 if math.isnan(entry.distance) else entry.distance


def summarise(method: str, entries: Sequence[JournalEntry]) -> str:
    if not entries:
        return "cgbackend: 0 solves. The script sent nothing to Ipopt through Pyomo or CasADi."
    lines = [f"cgbackend: {method} did {_totals([entry.ours for entry in entries])}"]
    peers = [entry.ipopt for entry in entries if entry.ipopt is not None]
    if not peers:
        return lines[0]
    which = " and ".join(sorted({peer.note for peer in peers if peer.status != "error"})) or "Ipopt"
    lines.append(f"cgbackend: {which} did {_totals(peers)}")
    causes = Counter(peer.note for peer in peers if peer.status == "error").most_common(3)
    lines += [f"cgbackend: Ipopt could not run {n} of them: {cause}" for cause, n in causes]

    order = sorted(range(len(entries)), key=lambda k: -_disagreement(entries[k]))
    if len(entries) > _MOST_ROWS:
        lines.append(f"The {_MOST_ROWS} solves in which the two differ most:")
    rows: list[list[Cell]] = [["solve", "variables", method, "objective", "time (s)"]]
    rows[0] += ["Ipopt", "objective", "time (s)", "x differs by"]
    for k in sorted(order[:_MOST_ROWS]):
        row: list[Cell] = [k + 1, entries[k].variables]
        for ending in entries[k].ours, peers[k]:
            row += [ending.status, precise(ending.objective), ending.seconds]
        rows.append([*row, entries[k].distance])
    return "\n".join([*lines, columns(rows)])
