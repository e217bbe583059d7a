"""A solution in the words of `stats()`, as CasADi's Ipopt plugin fills it."""

from collections.abc import Mapping
from typing import Any

from cgbackend import Status
from cgbackend.backend import Solution

_SUCCESS, _LIMITED, _UNKNOWN = "SOLVER_RET_SUCCESS", "SOLVER_RET_LIMITED", "SOLVER_RET_UNKNOWN"
_NAN = ("Invalid_Number_Detected", "SOLVER_RET_NAN")
_STATUSES = {
    Status.CONVERGED: ("Solve_Succeeded", _SUCCESS),
    Status.ACCEPTABLE: ("Solved_To_Acceptable_Level", _SUCCESS),
    Status.SMALL_CHANGE: ("Search_Direction_Becomes_Too_Small", _UNKNOWN),
    Status.ITERATION_LIMIT: ("Maximum_Iterations_Exceeded", _LIMITED),
    Status.EVALUATION_LIMIT: ("Maximum_Evaluations_Exceeded", _LIMITED),
    Status.TIME_LIMIT: ("Maximum_WallTime_Exceeded", _LIMITED),
    Status.STOPPED: ("User_Requested_Stop", _UNKNOWN),
    Status.STALLED: ("Search_Direction_Becomes_Too_Small", _UNKNOWN),
    Status.UNBOUNDED: ("Diverging_Iterates", _UNKNOWN),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", _UNKNOWN),
    Status.INVALID_START: _NAN,
}
_PARTS = ("nlp_f", "nlp_g", "nlp_grad", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l", "callback_fun")


def solution_stats(solution: Solution) -> dict[str, Any]:
    """A solve that stalls at the edge of the functions' domain is put down to NaN, as in Ipopt."""
    met_nan = solution.status is Status.STALLED and "undefined" in (solution.diagnosis or {})
    return_status, unified = _NAN if met_nan else _STATUSES[solution.status]
    history = solution.history
    return {
        "success": solution.success,
        "return_status": return_status,
        "unified_return_status": unified,
        "cgbackend_status": solution.status.value,
        "message": solution.message,
        "steps": solution.steps,
        "diagnosis": solution.diagnosis,
        "iter_count": solution.nit,
        "iterations": {
            "obj": [row.fun for row in history],
            "inf_pr": [row.feasibility for row in history],
            "inf_du": [row.stationarity for row in history],
            "d_norm": [row.direction_norm for row in history],
            "alpha_pr": [row.step for row in history],
            # These three describe an interior-point method. Plots of them still find their length.
            **{name: [0.0] * len(history) for name in ("mu", "regularization_size", "alpha_du")},
        },
    }


def timing_stats(
    usage: Mapping[str, tuple[int, float]], processor: float, wall: float, with_total: bool
) -> dict[str, Any]:
    """Spell out each part's calls and wall time.

    Reading the processor's clock costs more than a small evaluation, so that time is shared out.
    """
    rows = {part: usage.get(part, (0, 0.0)) for part in _PARTS}
    if with_total:
        rows["total"] = (1, wall)
    stats: dict[str, Any] = {}
    for part, (calls, seconds) in rows.items():
        stats[f"n_call_{part}"] = calls
        stats[f"t_wall_{part}"] = seconds
        stats[f"t_proc_{part}"] = processor * seconds / wall if wall else 0.0
    return stats


def timing_table(name: str, stats: Mapping[str, Any]) -> str:
    """What `print_time` prints."""
    lines = [f"{name:>12}  : {'t_proc':>10} {'t_wall':>10} {'n_eval':>9}"]
    for part in (*_PARTS, "total"):
        if calls := stats[f"n_call_{part}"]:
            times = (f"{1e3 * stats[f't_{clock}_{part}']:8.2f}ms" for clock in ("proc", "wall"))
            lines.append(f"{part:>12}  | {' '.join(times)} {calls:9}")
    return "\n".join(lines)
