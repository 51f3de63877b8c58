"""Preconditioners for sparse matrices: factorisations, and geometric and algebraic multigrid."""
