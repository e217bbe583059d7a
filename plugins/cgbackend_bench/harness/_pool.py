"""Run jobs in Pebble's worker processes, so that a crash or a timeout loses only one job.

Pebble's timeout covers a whole job, set-up included. The solve inside the job has a shorter one,
which faulthandler's watchdog enforces even while native code holds the GIL. A running job has a
status file: the worker's process ID, followed by the cause if the worker terminated itself.
"""

import contextlib
import faulthandler
import multiprocessing
import os
import re
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from pebble import ProcessExpired, ProcessPool

from cgbackend_bench.harness._nlp import last_line
from cgbackend_bench.harness._user_code import load_module

_SETUP_TIMEOUT = 1200.0  # seconds for loading the problem and verifying the solution
_POLL_INTERVAL = 1.0  # seconds between checks for a worker that exited with code 0
_MAX_TIMEOUT = 1e9  # seconds; faulthandler raises OverflowError for much larger values
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_WATCHDOG_HEADER = re.compile(r"Timeout \((\d+):(\d+):([\d.]+)\)!")
_OUT_OF_MEMORY_PREFIX = "MemoryError: "

#: The status file of the job that this process runs. None outside a worker.
_status_file: TextIO | None = None


class WorkerFailure(NamedTuple):
    """Why a job has no result. The status is killed, crashed, out_of_memory or error."""

    status: str
    message: str


@dataclass(frozen=True)
class Pool:
    """The settings of the worker processes, which exist only during a call of `run`."""

    #: The number of workers. 0 runs jobs in this process, with no timeout or crash isolation.
    jobs: int = 1
    #: Gigabytes per worker, where the operating system enforces it.
    memory_limit: float | None = None
    #: Names or paths of modules that each worker loads before its first job.
    modules: tuple[str, ...] = ()
    #: False starts a new process for each job, as a memory measurement requires.
    reuse: bool = True

    def run[Item, Result](
        self, function: Callable[[Item], Result], items: Sequence[Item], time_limit: float
    ) -> Generator[tuple[Item, Result | WorkerFailure]]:
        """Yield each item with its result, in order of completion. Closing kills the workers.

        `time_limit` is the maximum total solve time of one job, in seconds.
        """
        if not (self.jobs and items):
            yield from ((item, function(item)) for item in items)
            return
        timeout = _add_grace_period(time_limit) + _SETUP_TIMEOUT
        with tempfile.TemporaryDirectory() as directory, _limit_blas_threads():
            executor = ProcessPool(
                max_workers=min(self.jobs, len(items)),
                max_tasks=0 if self.reuse else 1,
                initializer=_initialize_worker,
                context=_get_context(),
            )
            try:
                scheduled: dict[Future[Any], tuple[Item, Path]] = {}
                for index, item in enumerate(items):
                    status_path = Path(directory, str(index))
                    arguments = self, function, item, status_path
                    future = executor.schedule(_run_job, arguments, timeout=timeout)
                    scheduled[future] = item, status_path
                while scheduled:
                    done, _ = wait(scheduled, _POLL_INTERVAL, FIRST_COMPLETED)
                    for job, (item, status_path) in list(scheduled.items()):
                        if job in done or (not done and _cancel_if_orphaned(job, status_path)):
                            del scheduled[job]
                            yield item, _get_result(job, status_path, timeout)
            finally:
                executor.stop()
                executor.join()
                for status_path in list(Path(directory).iterdir()):
                    _clean_up_job(status_path)


@contextlib.contextmanager
def enforce_time_limit(time_limit: float) -> Iterator[None]:
    """In a worker, terminate the process if the block exceeds `time_limit` plus a grace period."""
    if _status_file is None:
        yield
        return
    faulthandler.dump_traceback_later(_add_grace_period(time_limit), file=_status_file, exit=True)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()


def _add_grace_period(time_limit: float) -> float:
    return min(1.1 * time_limit + 2, _MAX_TIMEOUT)


def _get_context() -> Any:
    """On Linux use a fork server, so that a new worker does not import CasADi and Pyomo again."""
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "pyomo.environ"])
    return context


@contextlib.contextmanager
def _limit_blas_threads() -> Iterator[None]:
    """Set the variables in the parent, since a worker loads BLAS before its initializer runs."""
    unset_names = [name for name in _THREAD_VARIABLES if name not in os.environ]
    os.environ.update(dict.fromkeys(unset_names, "1"))
    try:
        yield
    finally:
        for name in unset_names:
            del os.environ[name]


def _cancel_if_orphaned(future: Future[Any], status_path: Path) -> bool:
    """Cancel a job whose worker exited with code 0, which Pebble does not report."""
    if sys.platform == "win32":  # os.kill would terminate the worker
        return False
    try:
        os.kill(int(status_path.read_bytes().partition(b"\n")[0]), 0)
    except FileNotFoundError, ValueError:  # the job is not running
        return False
    except ProcessLookupError:
        # Pebble reports any other exit code within this interval.
        return not wait([future], _POLL_INTERVAL).done and future.cancel()
    return False


def _get_result(future: Future[Any], status_path: Path, timeout: float) -> Any:
    """Return the result of a completed job, or a `WorkerFailure` if its worker terminated."""
    try:
        return future.result()
    except CancelledError:
        _clean_up_job(status_path)
        return WorkerFailure("crashed", "the process ended with code 0")
    except TimeoutError:
        _clean_up_job(status_path)
    except ProcessExpired as error:
        cause = _clean_up_job(status_path)
        if cause.startswith(_OUT_OF_MEMORY_PREFIX):
            return WorkerFailure("out_of_memory", cause.removeprefix(_OUT_OF_MEMORY_PREFIX))
        if not (header := _WATCHDOG_HEADER.match(cause)):
            return WorkerFailure("crashed", f"the process ended with code {error.exitcode}")
        hours, minutes, seconds = map(float, header.groups())
        timeout = 3600 * hours + 60 * minutes + seconds
    return WorkerFailure("killed", f"no answer after {timeout:g} s")


def _clean_up_job(status_path: Path) -> str:
    """Kill the subprocesses of a terminated worker, and return the cause in its status file."""
    if not status_path.exists():
        return ""
    pid, _, cause = status_path.read_text(encoding="utf-8", errors="replace").partition("\n")
    status_path.unlink()
    if pid and sys.platform != "win32":
        with contextlib.suppress(OSError):  # the process group may be empty
            os.killpg(int(pid), signal.SIGKILL)
    return cause


def _initialize_worker() -> None:
    """Discard the solvers' output, and start a process group that ends with the parent."""
    null_descriptor = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null_descriptor, 1)
    os.dup2(null_descriptor, 2)
    # Pebble's handler is Python code, which cannot run during a long native call.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform == "win32":
        return
    os.setsid()

    def exit_with_parent() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os.killpg(os.getpid(), signal.SIGKILL)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def _set_resource_limits(memory_limit: float | None) -> None:
    if sys.platform == "win32":
        return
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if memory_limit is not None:
        with contextlib.suppress(ValueError, OSError, OverflowError):
            resource.setrlimit(resource.RLIMIT_DATA, (int(memory_limit * 1e9),) * 2)


def _run_job(pool: Pool, function: Callable[[Any], Any], item: Any, status_path: Path) -> Any:
    """Run one job in a worker. Set-up that can fail is here, where it cannot break the pool."""
    global _status_file
    with status_path.open("w", encoding="utf-8", errors="replace") as _status_file:
        print(os.getpid(), file=_status_file, flush=True)
        try:
            _set_resource_limits(pool.memory_limit)
            for module in pool.modules:
                load_module(module)
            result = function(item)
        except BaseException as error:  # Pebble would raise a SystemExit again in the parent
            if isinstance(error, MemoryError) or "bad_alloc" in str(error):
                # Exit, so that memory leaked by native code does not count against later jobs.
                _status_file.write(_OUT_OF_MEMORY_PREFIX + last_line(error))
                _status_file.flush()
                os._exit(1)
            result = WorkerFailure("error", last_line(error))
    status_path.unlink()
    return result
