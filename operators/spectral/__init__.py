"""The spectral fractional Laplacian M (M⁻¹K)^s, by rational approximation.

K and M are the stiffness and the mass matrix, with Dirichlet or Neumann conditions. On their spectrum λ^s is replaced
by a sum of terms w λ / (λ + σ), so a product is about a dozen sparse solves with K + σM, and needs no eigenfunctions.

Read `operator.py` first. `rational.py` finds the weights and shifts, and `laplacian.py` has the null space and
the spectrum's bounds. The solves are those of `shifted`.
"""
