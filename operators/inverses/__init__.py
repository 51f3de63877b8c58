"""Preconditioners for the nonlocal operators on P1, as sums of a few sparse inverses.

A nonlocal matrix is spectrally equivalent to M σ(M⁻¹K), with its symbol σ and the ordinary stiffness and mass matrices.
So a few sparse solves with shifts of K approximate its inverse, whatever the mesh size. The periodic and the spectral
operators bring inverses of their own.

`radial.py` is for functions of the Laplacian, and `local.py` for symbols that vary in space or are not real.
"""
