"""The solvers in Pyomo's two factories, and the way of a solution back into the model."""
