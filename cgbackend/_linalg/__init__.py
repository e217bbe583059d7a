"""Vector kernels, KKT systems and their factorisations."""
