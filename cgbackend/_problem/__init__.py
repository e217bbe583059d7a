"""The problem as the solvers see it, the books of one solve, and the result."""
