import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import bench_support
from bench_support import run_faulty_job
from cgbackend_bench.harness import _pool
from cgbackend_bench.harness._pool import Pool, WorkerFailure

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

#: The queued jobs exceed the capacity of the pipe to the workers.
PARENT = """
import signal, sys
from bench_support import run_faulty_job
from cgbackend_bench.harness._pool import Pool
signal.signal(signal.SIGINT, signal.default_int_handler)
list(Pool().run(run_faulty_job, [sys.argv[1], *["sleep"] * 2000], 60))
"""


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def wait_until(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def assert_processes_end(pid_path):
    assert wait_until(lambda: not any(map(is_running, pid_path.read_text().split())), timeout=5)


def run_commands(pool, *commands, time_limit=60):
    results = dict(pool.run(run_faulty_job, commands, time_limit))
    return [results[command] for command in commands]


@pytest.mark.parametrize(
    ("action", "expected"),
    [
        ("crash", WorkerFailure("crashed", "the process ended with code -6")),
        ("exit_process", WorkerFailure("crashed", "the process ended with code 0")),
        ("hang_in_solve", WorkerFailure("killed", "no answer after 0.35 s")),
        ("allocate", WorkerFailure("out_of_memory", "MemoryError")),
    ],
)
def test_a_terminated_worker_loses_one_job_and_its_subprocesses(action, expected, tmp_path):
    commands = "a", "b", f"{action} {tmp_path / 'pids'}", "c"
    first, second, failure, last = run_commands(Pool(memory_limit=4), *commands)
    assert failure == expected
    assert first == second != last and isinstance(last, int)
    assert_processes_end(tmp_path / "pids")


def test_an_exception_loses_one_job():
    *failures, pid = run_commands(Pool(), "raise", "exit", "a")
    assert failures == [("error", "the cause"), ("error", "exit requested")]
    assert isinstance(pid, int)


def test_a_hang_outside_the_solve_is_killed_after_the_setup_timeout(monkeypatch, tmp_path):
    monkeypatch.setattr(_pool, "_SETUP_TIMEOUT", 0)
    failure, pid = run_commands(Pool(), f"hang_in_setup {tmp_path / 'pids'}", "a", time_limit=0)
    assert failure == WorkerFailure("killed", "no answer after 2 s") and isinstance(pid, int)
    assert_processes_end(tmp_path / "pids")


def test_the_solve_timeout_does_not_cover_the_setup():
    assert isinstance(*run_commands(Pool(), "long_setup"), int)


def test_without_reuse_each_job_has_a_new_process():
    assert len({*map(int, run_commands(Pool(reuse=False), "a", "b", "c"))}) == 3


def test_workers_have_one_blas_thread_and_the_environment_is_restored():
    environment = dict(os.environ)
    expected = environment.get("OPENBLAS_NUM_THREADS", "1")
    assert run_commands(Pool(), "get_thread_limit") == [expected]
    assert os.environ == environment


def test_closing_early_leaves_no_worker():
    results = Pool().run(run_faulty_job, "abc", 60)
    _, pid = next(results)
    assert is_running(pid)
    results.close()
    assert not is_running(pid)


@pytest.mark.parametrize(
    ("signal_name", "action"), [("SIGINT", "hang_in_setup"), ("SIGKILL", "sleep")]
)
def test_a_signal_to_the_parent_leaves_no_process(signal_name, action, tmp_path):
    pid_path = tmp_path / "pids"
    variables = {"PYTHONPATH": str(Path(bench_support.__file__).parent), "TMPDIR": str(tmp_path)}
    command = [sys.executable, "-c", PARENT, f"{action} {pid_path}"]
    with subprocess.Popen(command, env=os.environ | variables, stderr=subprocess.DEVNULL) as parent:
        assert wait_until(pid_path.exists)
        parent.send_signal(signal.Signals[signal_name])
        assert parent.wait(timeout=10) == -signal.Signals[signal_name]
    assert_processes_end(pid_path)
