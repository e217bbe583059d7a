"""What must be shown before a constrained problem is called solved, infeasible or unbounded."""
