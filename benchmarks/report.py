"""The result of a benchmark, as the driver prints and stores it."""

from pathlib import Path
from typing import NamedTuple

from cgbackend.helpers import write_atomically
from cgbackend_bench.reports import document, hardware


class BenchmarkReport(NamedTuple):
    """Markdown for the terminal and for the report file."""

    summary: str
    #: The body of the report file, if that is not the hardware followed by `summary`.
    details: str | None = None
    #: Whether the benchmark found a defect, which makes the exit code 1.
    has_defect: bool = False

    def write(self, name: str, output_directory: Path) -> Path:
        """Write NAME.md, and return its path."""
        path = output_directory / f"{name}.md"
        body = document(hardware(), self.summary) if self.details is None else self.details
        write_atomically(path, document(f"# {name.title()}", body))
        return path
