"""Convolution with an integrable kernel, by an FFT on a regular grid behind any mesh.

A function is projected onto the grid's B-splines, convolved exactly, and projected again. So Galerkin's matrix is
Sᵀ K S: `moments.py` makes the sparse S, `symbol.py` the circulant K, and `operator.py` chooses the grid and joins them.
"""
