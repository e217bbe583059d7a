"""How a solved model's solution moves with its data, from the optimality conditions there."""
