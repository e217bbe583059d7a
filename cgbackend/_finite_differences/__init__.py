"""All finite differences: Jacobians from values, and Hessians from gradients."""
