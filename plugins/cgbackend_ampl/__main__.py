"""`python -m cgbackend_ampl` is the `ntt_prp` executable, for when that is not on the path."""

import sys

from cgbackend_ampl._executable.cli import main

if __name__ == "__main__":
    sys.exit(main())
