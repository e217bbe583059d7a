"""From a Pyomo model to the core's problem: the walk over expressions, and the model's numbers."""
