"""Keep the output of the user's code out of a JSON report on standard output."""

import atexit
import contextlib
import os
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def redirect_user_output(enabled: bool) -> Iterator[None]:
    """Send to standard error what the user's code prints: from Python, C or a child process."""
    if not enabled:
        yield
        return
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
        atexit.register(_close_output)  # runs before the handlers that the user's code has added


def _close_output() -> None:
    sys.stdout.flush()
    os.dup2(2, 1)
