from ._bench import TIME_LIMIT, bench
from ._cases import Case, Subject, select
from ._jobs import run_jobs
from ._judge import TOLERANCE, IndependentJudge, Outcome
from ._nlp import Nlp, flat, last_line
from ._options import parse_options
from ._peers import PEERS
from ._pool import Pool, WorkerFailure, enforce_time_limit
from ._runner import Task, plan, run_tasks
from ._solvers import SolverSpec, installed, own_options, parse_solvers, take_relaxation
from ._user_code import attribute_errors_to, emulate_script, load_module, run_python_file

__all__ = [
    "PEERS",
    "TIME_LIMIT",
    "TOLERANCE",
    "Case",
    "IndependentJudge",
    "Nlp",
    "Outcome",
    "Pool",
    "SolverSpec",
    "Subject",
    "Task",
    "WorkerFailure",
    "attribute_errors_to",
    "bench",
    "emulate_script",
    "enforce_time_limit",
    "flat",
    "installed",
    "last_line",
    "load_module",
    "own_options",
    "parse_options",
    "parse_solvers",
    "plan",
    "run_jobs",
    "run_python_file",
    "run_tasks",
    "select",
    "take_relaxation",
]
