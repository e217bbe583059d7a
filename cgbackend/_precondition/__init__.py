"""The preconditioners of the CG iteration, and the choice among them."""
