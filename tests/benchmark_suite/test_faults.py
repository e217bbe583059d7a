"""A small sample of the fault-injection benchmark."""

import sys

import pytest

from benchmarks.driver import main
from benchmarks.faults.trials import summary, trial


def test_most_failures_name_the_planted_mistake():
    trials = [trial(seed, sizes=(6, 40), check=True) for seed in range(36)]
    failed = [t for t in trials if t.failed]
    assert len(failed) >= 12 and {t.library for t in failed} == {"Pyomo", "CasADi"}
    assert sum(t.named for t in failed) >= 0.9 * len(failed), summary(trials)
    assert [t.seed for t in failed if "error" in t.ending.diagnosis] == []


def test_a_message_that_names_another_or_too_many_does_not_count():
    found = trial(5, sizes=(6,))
    assert found.named and not found._replace(culprits=["x[99]"]).named
    crowded = found.ending.message + " ".join(f"y[{i}]" for i in range(10))
    assert not found._replace(ending=found.ending._replace(message=crowded)).named


def test_the_command(capsys, tmp_path):
    assert main(["faults", "--count", "2", "--sizes", "6", "--out", str(tmp_path)]) == 0
    assert "| all | 2 |" in capsys.readouterr().out
    assert "| all | 2 |" in (tmp_path / "faults.md").read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform != "linux", reason="needs the memory limit")
def test_a_trial_without_a_result_is_listed_and_fails_the_command(capsys, tmp_path):
    arguments = ["--count", "1", "--sizes", "10000", "--memory-limit", "0.001"]
    assert main(["faults", *arguments, "--out", str(tmp_path)]) == 1
    assert "Seed 0 has no result" in capsys.readouterr().out
