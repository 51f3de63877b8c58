"""Many runs at once: convergence studies and the papers' experiments."""
