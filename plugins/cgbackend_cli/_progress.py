"""A progress line on the terminal for a long solve whose log is off."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from cgbackend.backend import Record
from cgbackend.stand_in import Progress

_DELAY_SECONDS, _REFRESH_SECONDS = 2.0, 0.25


def _format_record(record: Record | None) -> str:
    if record is None:
        return "setting up"
    return (
        f"iteration {record.nit:,}, objective {record.fun:.6g}, "
        f"inf_pr {record.feasibility:.1e}, inf_du {record.stationarity:.1e}"
    )


@contextmanager
def show_progress(method: str, enabled: bool = True) -> Iterator[None]:
    """Update the line from a thread, so that the elapsed time advances during a long step too."""
    stream = sys.stderr
    if not (enabled and hasattr(stream, "isatty") and stream.isatty()):
        yield
        return
    start_time, finished = time.monotonic(), threading.Event()

    def format_status(progress: Progress) -> str:
        return f"{method} {time.monotonic() - start_time:.0f} s: {_format_record(progress.latest)}"

    def update_line(progress: Progress) -> None:
        if finished.wait(_DELAY_SECONDS):
            return
        # Imported here, so that a script with only short solves does not load tqdm.
        from cgbackend_cli._progress_bar import IsolatedProgressBar

        style = {"bar_format": "{desc}", "leave": False, "dynamic_ncols": True}
        with (
            suppress(OSError, ValueError),  # the terminal may be closed
            IsolatedProgressBar(desc=format_status(progress), file=stream, **style) as line,
        ):
            while not finished.wait(_REFRESH_SECONDS):
                line.set_description_str(format_status(progress))

    with Progress() as progress:
        thread = threading.Thread(target=update_line, args=(progress,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()
