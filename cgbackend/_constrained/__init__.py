"""The engines for problems with general constraints, and the solver that runs them in turn."""
