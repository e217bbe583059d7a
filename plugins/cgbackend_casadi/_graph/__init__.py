"""A CasADi graph as the core's `Functions`: its derivatives, their patterns and their cost."""
