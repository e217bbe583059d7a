"""The problem as the Newton engines see it: scaled, with slacks, and with second derivatives."""
