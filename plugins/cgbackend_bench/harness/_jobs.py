"""The loop that every benchmark uses: run jobs in a pool, record results, and show progress."""

import contextlib
import sys
from collections.abc import Callable, Sequence

from tqdm import tqdm

from cgbackend_bench.harness._pool import Pool, WorkerFailure


def run_jobs[Item, Result](
    pool: Pool,
    function: Callable[[Item], Result],
    items: Sequence[Item],
    record_result: Callable[[Item, Result | WorkerFailure], object],
    *,
    title: str,
    time_limit: float,
    stored_count: int = 0,
) -> None:
    """Call `function` on each item in `pool`, and `record_result` in this process as each ends.

    `time_limit` is as for `Pool.run`. `stored_count` is the number of results that an earlier
    command stored, which count towards the progress bar on standard error.
    """
    total = stored_count + len(items)
    if stored_count:
        print(f"{title}: {stored_count} of {total} runs are already done", file=sys.stderr)
    if not items:
        return
    interval = 0.1 if sys.stderr.isatty() else 10  # seconds; keeps a log file short
    with (
        tqdm(
            desc=title, total=total, initial=stored_count, unit="run", mininterval=interval
        ) as bar,
        contextlib.closing(pool.run(function, items, time_limit)) as results,
    ):
        for item, result in results:
            record_result(item, result)
            bar.update()
