import shutil
from pathlib import Path

import pytest

from cgbackend._options import ipopt_names


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "cute").is_dir():
        pytest.skip("needs the public test files in ../shared")
    return folder


@pytest.fixture(scope="session")
def ipopt_executable():
    path = shutil.which("ipopt")
    if path is None:
        pytest.skip("needs the ipopt executable on PATH")
    return path


@pytest.fixture(autouse=True)
def no_ignored_option_has_been_named():
    """The warning comes once in a process, which would make tests depend on their order."""
    ipopt_names._warned_of.clear()
