import json
import math
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from bench_support import projection, write_nl
from benchmarks.driver import main
from benchmarks.speed import probes
from benchmarks.speed.collections import _loss_targets, _with_median_times
from benchmarks.speed.command import PARTS
from cgbackend_bench.harness._judge import Outcome
from cgbackend_bench.reports._results import Row, read_rows

MODELS = """
import pyomo.environ as pyo

def denoise(side=60):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(side), range(side), bounds=(0, 1), initialize=0.5)
    m.weight = pyo.Param(initialize=1.0, mutable=True)
    m.f = pyo.Objective(expr=sum((u - 2) ** 2 + m.weight * u**4 for u in m.u.values()))
    return m

BOUNDED = (denoise,)
"""


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_parts_report_and_a_second_run_measures_nothing(capsys):
    Path("models.py").write_text(MODELS)
    Path("nl").mkdir()
    write_nl(projection(), Path("nl/m.nl"))
    Path("nl/reference.csv").write_text("name,ipopt_solved,ipopt_objective\nm,1,2\n")
    inputs = ["--problems", "raydan_2", "--models", "models.py", "--nl-directory", "nl"]
    inputs += ["--scale", "0.01"]
    parts = [part for part in PARTS if part not in ("field", "grids", "flowsheets", "minlplib")]
    assert main(["speed", *inputs, "--out", "out", *parts]) == 0
    report = Path("out/speed.md").read_text(encoding="utf-8")
    assert list(json.loads(Path("out/sections.json").read_text())) == parts
    assert "Hardware:" in report and "No result for" not in report and "failed (" not in report
    assert "| denoise | ntt_prp | optimal |" in report
    assert ("| denoise | ipopt | optimal |" in report) == bool(shutil.which("ipopt"))
    assert "false successes | at most 0 | 0 | yes |" in report
    assert "| ipopt:via=file | 1 | 1 |" in report
    assert Path("out/speed.png").is_file()
    small, large = json.loads(Path("out/growth.json").read_text()).values()
    assert large["nodes"] / small["nodes"] == pytest.approx(10, rel=0.2)

    assert main(["speed", *inputs, "--out", "out", "models", "cute"]) == 0
    assert Path("out/speed.md").read_text(encoding="utf-8") == report


def test_ipopt_is_spared_the_large_size_where_it_outlasts_the_medium_one():
    def ipopt_runs(name):
        return [row.problem for row in read_rows(Path("out", f"{name}-ipopt.csv"))]

    command = ["speed", "--problems", "raydan_2", "hager", "--scale", "0.001", "--out", "out"]
    assert main([*command, "andrei", "nlpsol", "--fresh"]) == 0
    assert ipopt_runs("andrei") == ipopt_runs("nlpsol") == ["raydan_2", "hager"]
    medium = Path("out/andrei-ipopt.csv")
    medium.write_bytes(medium.read_bytes().replace(b"Solve_Succeeded", b"killed", 1))
    Path("out/nlpsol-ipopt.csv").unlink()
    assert main([*command, "nlpsol"]) == 0
    assert ipopt_runs("nlpsol") == ["hager"]
    assert "already at n = 6: raydan_2." in Path("out/speed.md").read_text(encoding="utf-8")


def test_absent_files_skip_their_parts_with_the_reason(capsys):
    of_data = ["cute", "grids", "flowsheets", "minlplib"]
    assert main(["speed", "--models", "absent.py", "models", *of_data]) == 0
    out = capsys.readouterr().out
    assert "Skipped models: there is no Python file" in out
    assert [part for part in of_data if f"Skipped {part}: there is no directory" not in out] == []


def test_an_unknown_part_is_a_one_line_error(capsys):
    assert main(["speed", "modles"]) == 2
    assert capsys.readouterr() == ("", "cgbackend: Unknown part 'modles'. Did you mean 'models'?\n")


def test_the_default_models_need_no_file():
    assert main(["speed", "repeat", "--scale", "0.01", "--out", "out"]) == 0
    (times,) = json.loads(Path("out/repeat.json").read_text()).values()
    assert times.keys() == {"first", "second"}


def test_keep_peers_measures_only_our_rows_again():
    def rows():
        return {row.solver: row.status for row in read_rows(path)}

    path = Path("out/minimize.csv")
    command = ["speed", "--problems", "raydan_2", "--scale", "0.001", "--out", "out", "minimize"]
    assert main([*command, "--without", "cg_descent"]) == 0
    assert rows() == {"ntt_prp": "converged", "scipy_lbfgsb": "code 0"}
    path.write_text(path.read_text().replace('"converged"', '"old"').replace("code 0", "old"))
    assert main([*command, "--without", "cg_descent", "--keep-peers"]) == 0
    assert rows() == {"ntt_prp": "converged", "scipy_lbfgsb": "old"}
    assert len(read_rows(path)) == 2
    assert main([*command, "--keep-peers", "--fresh"]) == 2


def test_a_problem_that_only_cg_descent_solves_is_a_loss_without_bound():
    def row(problem, solver, time, verdict=Outcome.SOLVED):
        return Row("", problem, 1, solver, "", 1e-6, 15, verdict=verdict, time=time)

    rows = [row(problem, "cg_descent", 1) for problem in "abc"]
    rows += [row("a", "ntt_prp", 0.5), row("b", "ntt_prp", 1.2)]
    count, most = _loss_targets("", [*rows, row("c", "ntt_prp", 0.5)])
    assert (count.measured, most.measured, most.met) == ("1 of 3", "1.2", True)
    count, most = _loss_targets("", [*rows, row("c", "ntt_prp", 0.5, Outcome.FAILED)])
    assert (count.measured, float(most.measured), most.met) == ("2 of 3", math.inf, False)


def test_a_short_race_is_timed_by_the_median_of_runs_in_both_orders():
    times = {"short": (0.4, 0.1), "long": (0.4, 0.6)}
    rows = [
        Row("", problem, 1, solver, "", 1e-6, 15, verdict=Outcome.SOLVED, time=time)
        for problem, both in times.items()
        for solver, time in zip(("ntt_prp", "cg_descent"), both, strict=True)
    ]
    orders, later = [], iter([0.01, 0.02, 0.03, 0.04])

    def run(name, tasks):
        orders.append([task.solver for task in tasks])
        time = next(later)
        return [replace(task, time=time) for task in tasks]

    timed = _with_median_times(SimpleNamespace(rows=run), rows, rows)
    assert [row.time for row in timed] == [0.03, 0.03, 0.4, 0.6]
    assert orders == 2 * [["cg_descent", "ntt_prp"], ["ntt_prp", "cg_descent"]]


@pytest.mark.skipif(not Path("/proc/self/clear_refs").exists(), reason="needs Linux")
def test_peak_memory_includes_a_child_process():
    figures = {}
    with probes._peak_memory(figures):
        code = "import time; held = b'x' * 100_000_000; time.sleep(0.5)"
        subprocess.run([sys.executable, "-S", "-c", code], check=True)
    assert 100 < figures["memory"] < 150
