"""What `cgbackend run` tells the script's processes, and what they write back of each solve."""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

VARIABLE = "CGBACKEND_RUN"


class Ending(NamedTuple):
    """One solver's part in a solve. A solve that raised has the status "error"."""

    status: str
    success: bool
    objective: float
    seconds: float
    #: Which Ipopt it was, or why it could not run.
    note: str = ""


class JournalEntry(NamedTuple):
    """One solve."""

    ours: Ending
    variables: int
    ipopt: Ending | None
    #: The largest |x - Ipopt's x| / max(1, |Ipopt's x|). NaN unless both succeeded.
    distance: float


@dataclass(frozen=True)
class RunOrders:
    """Travels in an environment variable, so that the script's child processes get it too."""

    method: str
    options: dict[str, Any]
    load: list[str]
    compare: bool
    journal: str

    def as_environment(self) -> dict[str, str]:
        return {VARIABLE: json.dumps(asdict(self))}

    @classmethod
    def from_environment(cls) -> RunOrders:
        return cls(**json.loads(os.environ[VARIABLE]))

    def write(self, entry: JournalEntry) -> None:
        """Append in one write, which keeps the lines of several processes apart."""
        # A process may outlive the command, and with it the journal's directory.
        with suppress(FileNotFoundError), open(self.journal, "ab", buffering=0) as file:
            file.write(json.dumps(entry).encode() + b"\n")

    def read(self) -> list[JournalEntry]:
        path = Path(self.journal)
        lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
        return [
            JournalEntry(Ending(*ours), variables, ipopt and Ending(*ipopt), distance)
            for ours, variables, ipopt, distance in map(json.loads, lines)
        ]
