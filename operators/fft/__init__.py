"""Toeplitz and circulant operators, applied by the fast Fourier transform.

On a uniform grid an entry depends only on the offset between two cells, so a product is a discrete convolution and
takes O(N log N) operations. Read `toeplitz.py` first, for a uniform interval; `regional.py` adds that interval's
ends. `circulant.py` applies any function of the Laplacian on a periodic grid, through the eigenfunctions of `bloch.py`.
"""
