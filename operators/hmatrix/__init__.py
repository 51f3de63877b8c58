"""H² matrices, which store a nonlocal operator on any mesh in O(N) numbers.

A cluster tree sorts the cells into nested boxes. Two boxes are an admissible pair if they lie far enough apart for a
polynomial to approximate the kernel between them. These pairs make the far field, which has a small coupling matrix for
each pair, and a nested cluster basis with transfer matrices from level to level. The remaining pairs of leaves make the
near field, whose entries are integrated and stored.

Read `h2.py` first, then `cluster_tree.py`, which also shares the cells out among the ranks, and `near_field.py`.
`far_field.py` rests on `polynomials.py` and `couplings.py`; `skeletons.py` is the far field of two-point kernels.
`thin.py` refuses meshes whose cells are too thin.
"""
