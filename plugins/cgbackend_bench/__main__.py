"""`python -m cgbackend_bench` runs the `cgbackend` command."""

import runpy

if __name__ == "__main__":
    runpy.run_module("cgbackend_cli", run_name="__main__")
