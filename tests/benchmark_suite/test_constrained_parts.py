"""The parts field, grids, flowsheets and minlplib, on tiny inputs."""

import json
import runpy
from pathlib import Path

import pyomo.environ as pyo
import pytest

from bench_support import projection, write_nl
from benchmarks.driver import main
from benchmarks.speed import field_models, large_models
from benchmarks.speed.power_flow import power_flow
from benchmarks.speed.races import Race, answer_target

#: 50 MW cross a lossless line at 10 a megawatt, plus 7. The cheaper generator is out of service.
TWO_BUSES = """
mpc.baseMVA = 100.0;
mpc.bus = [
    1 3  0  0 0 0 1 1 0 230 1 1.1 0.9;  % the reference
    2 1 50 10 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [ 1 0 0 100 -100 1 100 1 200 0; 2 0 0 100 -100 1 100 0 200 0; ];
mpc.gencost = [ 2 0 0 3 0 10 7; 2 0 0 3 0 1 0; ];
mpc.branch = [ 1 2 0 0.1 0 100 100 100 0 0 1 -30 30; ];
"""


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def create_data_directory(name):
    (directory := Path("data", name)).mkdir(parents=True)
    return directory


def speed(*words):
    assert main(["speed", "--data-directory", "data", "--out", "out", *words]) == 0
    return Path("out/speed.md").read_text(encoding="utf-8")


def run(time=1, objective=1.0, status="optimal", violation=0):
    figures = {"time": time, "objective": objective, "status": status, "violation": violation}
    return figures | {"maximize": False}


def test_a_speed_up_needs_our_answer_and_takes_the_faster_peer():
    race = Race("m", {"ntt_prp": run(2), "ipopt": run(8), "pounce": run(6)}, 60)
    assert (race.speedup, race.as_good) == (3, True)
    race.runs["pounce"] = run(1, status="maxIterations")
    assert race.speedup == 4
    race.runs["ntt_prp"] = run(2, objective=1.01)
    assert not race.as_good
    for failure in ({"status": "killed"}, run(violation=1e-3)):
        race.runs["ntt_prp"] = failure
        assert (race.speedup, race.as_good) == (0, False)


def test_an_unrelaxed_run_gives_the_objective_but_not_the_time():
    race = Race("m", {"ntt_prp": run(2), "ipopt": run(8, objective=0.99)}, 60)
    race.unrelaxed = {"ipopt": run(objective=2, status="maxIterations")}
    assert answer_target("", [race])[2:] == ("0 (not m)", False)
    race.unrelaxed = {"ipopt": run(20)}
    assert (race.speedup, answer_target("", [race]).met) == (4, True)


def test_without_a_peer_no_objective_counts_as_good():
    assert answer_target("", [Race("m", {"ntt_prp": run()}, 60)]).met is None


def test_field_leaves_out_absent_grids_and_runs_cam_unrelaxed(ipopt_executable, monkeypatch):
    monkeypatch.setattr(field_models, "CONSTRAINED", (field_models.cam,))
    report = speed("field", "--scale", "0.02", "--without", "pounce")
    assert "(without 4 absent grids): solved, objective as good | at least 1 | 1 | yes |" in report
    assert "| cam | ipopt, unrelaxed | optimal |" in report
    _, relaxed, unrelaxed = json.loads(Path("out/field.json").read_text()).values()
    assert relaxed["objective"] > unrelaxed["objective"]


def test_a_grid_is_solved_and_keep_peers_keeps_only_ipopts_run(ipopt_executable):
    (create_data_directory("pglib") / "two.m").write_text(TWO_BUSES)
    assert "solved, objective as good | at least 1 | 1 | yes |" in speed("grids")
    store = Path("out/field.json")
    runs = json.loads(store.read_text())
    assert [each["objective"] for each in runs.values()] == pytest.approx([507, 507])
    store.write_text(json.dumps({key: each | {"objective": 500} for key, each in runs.items()}))
    assert "| at least 1 | 0 (not two) | NO |" in speed("grids", "--keep-peers")
    assert "| at least 1 | 1 | yes |" in speed("grids", "--fresh")


def test_a_file_that_is_no_grid_is_refused_with_the_cause():
    Path("a.m").write_text(TWO_BUSES.replace("gencost", "other"))
    with pytest.raises(ValueError, match=r"lacks mpc\.gencost"):
        power_flow("a.m")


def test_minlplib_counts_misses_and_minima_and_flowsheets_must_all_be_solved():
    impossible = projection()
    impossible.x.setlb(10)
    models = {"same": projection(), "worse": projection(), "missed": impossible}
    models |= {"better": projection(pyo.maximize)}
    minlplib, flowsheets = create_data_directory("minlplib"), create_data_directory("flowsheets")
    for name, model in models.items():
        write_nl(model, minlplib / f"{name}.nl")
        write_nl(model, flowsheets / f"{name}.nl")
    lines = (
        "name,ipopt_solved,ipopt_objective",
        "same,1,2",
        "worse,1,1",
        "missed,1,0",
        "better,1,-3",
    )
    (minlplib / "reference.csv").write_text("\n".join(lines))
    report = speed("minlplib", "flowsheets")
    assert "- Missed: missed\n- Worse minima: worse\n- Better minima: better\n" in report
    assert "missed of Ipopt's 4 | at most 2 | 1 | yes |" in report
    assert "at most 6 s a run" in report
    assert "| 4 flowsheets: solved | at least 4 | 3 (and 0 rounding-limited) | NO |" in report


def test_the_models_are_those_of_the_shared_yardsticks(shared):
    def written(model):
        model.write("m.nl")
        return Path("m.nl").read_bytes()

    large = (*large_models.UNCONSTRAINED, *large_models.BOUNDED, *large_models.CONSTRAINED)
    originals = {}
    for name in ("speed_models.py", "field_models.py"):
        originals |= runpy.run_path(str(shared / name))
    for build in (*large, *field_models.CONSTRAINED):
        original, size = originals[build.__name__], 100 if build is large_models.logistic else 6
        assert build.__defaults__ == original.__defaults__
        assert written(build(size)) == written(original(size)), build.__name__
    grid = shared / "pglib" / "pglib_opf_case14_ieee.m"
    assert written(power_flow(grid)) == written(originals["power_flow"](grid))
