"""Keeps a Python Callback alive for as long as any CasADi graph can call it, and no longer.

A graph does not own the Python side of a Callback, and CasADi does not tell who refers to one. So
the Callback takes an extra input, computed by a small native Function. Every graph that calls the
first also owns the second, whose life a weak reference can watch.
"""

import casadi


class Lease:
    """Hold this while the Callback is in use from Python, and pass `token()` to each call."""

    _outlived: dict[int, tuple[casadi.WeakRef, casadi.Callback]] = {}  # noqa: RUF012

    def __init__(self, callback: casadi.Callback) -> None:
        one = casadi.MX.sym("one")
        self._marker = casadi.Function("lease", [one], [one], {"never_inline": True})
        self._entry = (casadi.WeakRef(self._marker), callback)

    def token(self) -> casadi.MX:
        return self._marker(casadi.MX(1))  # CasADi would drop a call on 0, or on nothing

    def __del__(self) -> None:
        del self._marker
        self._outlived[id(self._entry)] = self._entry
        self.release_unused()

    @classmethod
    def release_unused(cls) -> None:
        # This may run at any time in any thread, so it takes no lock and only does atomic steps.
        for key, (marker, _) in cls._outlived.copy().items():
            if not marker.alive():
                cls._outlived.pop(key, None)
