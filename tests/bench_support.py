"""Jobs and models for the benchmark's tests. Workers import this module by name."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pyomo.environ as pyo

from cgbackend.helpers import write_atomically
from cgbackend_bench.harness import _pool


def run_faulty_job(command):
    """Fail as `command` says, or return the process ID. An argument is the path of a PID file."""
    action, _, pid_path = command.partition(" ")
    if pid_path:
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
        write_atomically(Path(pid_path), f"{os.getpid()} {child.pid}")
    match action:
        case "crash":
            os.abort()
        case "exit_process":
            os._exit(0)
        case "raise":
            raise RuntimeError("first line\nthe cause")
        case "exit":
            sys.exit("exit requested")
        case "allocate":
            return len(bytearray(10**10))
        case "hang_in_solve":
            with _pool.enforce_time_limit(-1.5):  # 0.35 s with the grace period
                sum(range(10**15))  # holds the GIL
        case "hang_in_setup":
            sum(range(10**15))
        case "sleep":
            time.sleep(60)
        case "long_setup":
            with _pool.enforce_time_limit(-1.5):
                pass
            time.sleep(0.6)
        case "get_thread_limit":
            return os.environ["OPENBLAS_NUM_THREADS"]
    return os.getpid()


def projection(sense=pyo.minimize):
    """The point of x + y <= 1 nearest to (1, 2): it is (0, 1), at a squared distance of 2."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=3.0)
    model.y = pyo.Var(bounds=(-5, 5))
    model.row = pyo.Constraint(expr=model.x + model.y <= 1)
    model.f = pyo.Objective(expr=sense * ((model.x - 1) ** 2 + (model.y - 2) ** 2), sense=sense)
    return model


def write_nl(model, path):
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    return path
