"""`python -m benchmarks speed|stress|faults`"""

import sys

from benchmarks.driver import main

if __name__ == "__main__":
    sys.exit(main())
