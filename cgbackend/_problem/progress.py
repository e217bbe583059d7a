"""Lets a display in another thread see how far a solve has come, at no cost to the solve."""

from contextvars import ContextVar

from cgbackend._problem.solution import Record


class Progress:
    """While this context is open, `latest` is the last history row of the thread's solve."""

    def __init__(self) -> None:
        self._latest: tuple[Record, float] | None = None

    def __enter__(self) -> Progress:
        self._token = _open.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        _open.reset(self._token)

    @property
    def latest(self) -> Record | None:
        """The objective is in the user's sense. None before the start is evaluated."""
        if self._latest is None:
            return None
        record, sign = self._latest
        return record._replace(fun=sign * record.fun)


_open: ContextVar[Progress | None] = ContextVar("progress", default=None)


def note_progress(record: Record, sign: float) -> None:
    if (progress := _open.get()) is not None:
        progress._latest = record, sign
