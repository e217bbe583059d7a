"""The CG iteration: directions, line searches, and the solver for problems with only bounds."""
