"""`python -m cgbackend_cli` runs the `cgbackend` command."""

import sys

from cgbackend_cli._main import main

if __name__ == "__main__":
    sys.exit(main())
