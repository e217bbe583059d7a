"""The parts of the speed benchmark that plan trajectories and run control loops in CasADi."""

import contextlib
import math
import statistics
import time
from typing import Any

import casadi
import numpy as np

import cgbackend_casadi
from benchmarks.speed.probes import METHOD, Figures
from benchmarks.speed.session import Section, Session, at_least, at_most, lost_table
from benchmarks.speed.trajectory_models import PLANTS, TRAJECTORIES, horizon
from cgbackend_bench.harness import enforce_time_limit
from cgbackend_bench.reports import Cell, document, precise, table

_SOLVES = 50
_FEASIBLE = 1e-6
#: How far the closed loops' costs may differ, relatively, and still be the same answer.
_SAME_COST = 1e-4
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
}
_LOOP_OPTIONS: dict[str, dict[str, Any]] = {
    METHOD: {METHOD: {"print_level": 0}},
    "ipopt": {"ipopt": {"print_level": 0, "sb": "yes", **_WARM}},
    "fatrop": {"structure_detection": "auto", "fatrop": {"print_level": 0, "mu_init": 1e-6}},
}


def plan_trajectory(name: str, solver: str, limit: float, print_level: int = 0) -> Figures:
    """Solve one trajectory through Opti, which evaluates the answer afterwards."""
    opti = TRAJECTORIES[name]()
    cgbackend_casadi.register()
    options = {"print_level": print_level, "sb": "yes", "max_wall_time": limit}
    opti.solver(solver, {"print_time": False, "expand": True}, options)
    with (
        enforce_time_limit(limit),
        contextlib.suppress(RuntimeError),
    ):  # Opti raises on failure
        started = time.perf_counter()
        opti.solve()
    seconds, stats, value = time.perf_counter() - started, opti.stats(), opti.debug.value
    rows = value(opti.g)
    excess = np.maximum(value(opti.lbg) - rows, rows - value(opti.ubg))
    return {
        "status": stats["return_status"],
        "solved": bool(stats["success"] and np.all(excess <= _FEASIBLE * np.maximum(1, abs(rows)))),
        "iterations": stats["iter_count"],
        "objective": float(value(opti.f)),
        "time": seconds,
    }


def trajectories(session: Session) -> Section:
    names = list(TRAJECTORIES)[: session.count(len(TRAJECTORIES))]
    calls = [(name, solver, session.time_limit) for name in names for solver in (METHOD, "ipopt")]
    figures = session.figures("trajectories", plan_trajectory, calls)
    lines: list[list[Cell]] = []
    ratios, speedups = [], []
    for name, *both in zip(names, figures[::2], figures[1::2], strict=True):
        ours, theirs = both
        lines.append([name, *(f["iterations"] if f.get("solved") else f["status"] for f in both)])
        lines[-1] += [f.get("time") for f in both] + [precise(f.get("objective")) for f in both]
        if theirs.get("solved"):
            solved = ours.get("solved")
            ratios.append(ours["iterations"] / theirs["iterations"] if solved else math.inf)
            speedups.append(theirs["time"] / ours["time"] if solved else 0)
    header = ["Trajectory", "Iterations", "Ipopt's", "Time (s)", "Ipopt's", "Objective", "Ipopt's"]
    text = document(
        "One `opti.solve()` with `expand` and default options, construction included.",
        table(header, lines),
        lost_table([f"{name}, {solver}" for name, solver, _ in calls], figures),
    )
    what = f"{len(names)} nonconvex trajectories"
    targets = [
        at_least(f"{what}: solved", sum(f.get("solved", 0) for f in figures[::2]), len(names)),
        at_most(f"{what}: most iterations over Ipopt's", max(ratios, default=math.nan), 2),
    ]
    label = "CasADi: nonconvex trajectories\nagainst Ipopt"
    return Section("Nonconvex trajectories", text, targets, {label: speedups})


def control_loop(name: str, solver_name: str, solves: int) -> Figures:
    """Run the closed loop, each solve from the last one's answer. The first, cold, is not timed."""
    plant = PLANTS[name]
    problem, step, states = horizon(plant), plant.step(), len(plant.start)
    options = {"print_time": False, "equality": [True] * problem["g"].numel()}
    build = cgbackend_casadi.nlpsol if solver_name == METHOD else casadi.nlpsol
    solver = build("controller", solver_name, problem, options | _LOOP_OPTIONS[solver_name])
    stage = [math.inf] * states + [plant.most_control] * plant.controls
    upper = casadi.DM(stage * plant.intervals + [math.inf] * states)
    inputs = {"lbx": -upper, "ubx": upper, "lbg": 0, "ubg": 0, "p": casadi.DM(plant.start)}
    times, iterations, cost = [], [], 0.0
    for _ in range(solves + 1):
        started = time.perf_counter()
        answer = solver(**inputs)
        times.append(time.perf_counter() - started)
        stats = solver.stats()
        if not stats["success"]:
            return {"status": str(stats["return_status"]), "message": f"at solve {len(times)}"}
        iterations.append(stats["iter_count"])
        cost += float(answer["f"])
        inputs |= {"x0": answer["x"], "lam_x0": answer["lam_x"], "lam_g0": answer["lam_g"]}
        inputs["p"] = step(inputs["p"], answer["x"][states : len(stage)], plant.period)
    return {
        "milliseconds": 1e3 * statistics.median(times[1:]),
        "iterations": statistics.fmean(iterations[1:]),
        "cost": cost,
    }


def control(session: Session) -> Section:
    names, solves = list(PLANTS)[: session.count(len(PLANTS))], session.count(_SOLVES)
    solvers = [name for name in _LOOP_OPTIONS if name == METHOD or casadi.has_nlpsol(name)]
    calls = [(name, solver, solves) for name in names for solver in solvers]
    figures = session.figures("control", control_loop, calls)
    measured = iter(figures)
    lines: list[list[Cell]] = []
    targets, speedups = [], []
    for name in names:
        runs = {solver: next(measured) for solver in solvers}
        ours, ipopt = runs[METHOD], runs.get("ipopt", {})
        speedup = ipopt.get("milliseconds", math.nan) / ours.get("milliseconds", math.inf)
        if speedup > 0 and not math.isclose(ours["cost"], ipopt["cost"], rel_tol=_SAME_COST):
            speedup = 0
        speedups.append(speedup)
        targets.append(at_least(f"Warm-started MPC, {name}: speed-up over Ipopt", speedup, 1))
        lines.append([name, *(run.get("milliseconds") for run in runs.values()), speedup])
        lines[-1] += [ours.get("iterations"), ipopt.get("iterations")]
    header = ["Plant", *(f"{solver} (ms)" for solver in solvers), "Speed-up over Ipopt"]
    text = document(
        f"The median of {solves} calls of `nlpsol` in a closed loop, each from the last one's "
        "answer. Ipopt has its warm start on, with mu_init=1e-6 and pushes of 1e-8; fatrop has "
        "mu_init=1e-6. The speed-up is 0 unless our objectives add up to Ipopt's.",
        table([*header, "Iterations, mean", "Ipopt's"], lines),
        lost_table([f"{name}, {solver}" for name, solver, _ in calls], figures),
    )
    label = "CasADi: warm-started MPC\nagainst Ipopt"
    return Section("Control loops", text, targets, {label: speedups})
