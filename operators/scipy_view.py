"""An operator for scipy: between the unknowns that have no given value."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from nonlocalx.core.errors import InputError
from nonlocalx.forms import terms
from nonlocalx.forms.assembly import assembled, dof_points, product, wrapped


class Matrices(NamedTuple):
    """The operator A, the mass matrix M, and for each of their rows its coordinates and its index in the space."""

    A: Any
    M: sparse.csc_array
    points: np.ndarray
    indices: np.ndarray


def to_scipy(A: PETSc.Mat, V: fem.FunctionSpace, *, dense: bool = False) -> Matrices:
    r"""A matrix of `nonlocalx.operators` for scipy, without its Dirichlet unknowns, and with the mass matrix.

    With $I$ for the unknowns that remain, these are the blocks $A_{II}$ and $M_{II}$. So the operator's eigenvalues
    are those of $A_{II} x = \lambda M_{II} x$.

    Args:
        A: From `fractional_laplacian`, `fowler` or `convolution`.
        V: Its space, on a mesh that one rank holds whole.
        dense: Give the operator as a numpy array, instead of a `LinearOperator`.

    Returns:
        A named tuple of the operator `A`, the sparse mass matrix `M`, and for each of their rows its coordinates in
        `points` and its number in `V` in `indices`.

    Raises:
        InputError: If the matrix is not of this space, or the mesh is shared among several ranks.

    Examples:
        >>> A, M, points, indices = to_scipy(fractional_laplacian(V, 0.5), V)
        >>> scipy.sparse.linalg.eigsh(A, k=3, M=M, which="SA")
    """
    from scipy.sparse.linalg import LinearOperator

    if not isinstance(A, PETSc.Mat) or not isinstance(V, fem.FunctionSpace):
        raise InputError("to_scipy takes a matrix and its space, as in to_scipy(fractional_laplacian(V, 0.5), V)")
    if V.mesh.comm.size > 1:
        raise InputError("to_scipy: scipy works on one rank; run without mpirun, or make the mesh on MPI.COMM_SELF")
    size = V.dofmap.index_map.size_global
    if V.value_shape or A.getSize() != (size, size):
        raise InputError(f"to_scipy: the matrix, with {A.getSize()[0]} rows, is not of this space; give its own")
    trials = np.random.default_rng(0).uniform(1, 2, (2, size))
    free = np.flatnonzero(np.any([product(A, x) != x for x in trials], axis=0))  # the other rows are the identity's

    def applied(x: np.ndarray, transpose: bool = False) -> np.ndarray:
        if np.iscomplexobj(x):
            return applied(x.real, transpose) + 1j * applied(x.imag, transpose)
        whole, image = np.zeros(size), np.zeros(size)
        whole[free] = np.ravel(x)
        if transpose:
            A.multTranspose(wrapped(whole, A), wrapped(image, A))
        else:
            A.mult(wrapped(whole, A), wrapped(image, A))
        return image[free]

    operator = LinearOperator((len(free), len(free)), applied, lambda x: applied(x, True), dtype=float)
    if dense and A.getType() == "seqdense":
        operator = A.getDenseArray(readonly=True)[np.ix_(free, free)]
    elif dense and len(free):
        operator = operator @ np.eye(len(free))
    elif dense:
        operator = np.zeros((0, 0))
    mass = sparse.csr_array(assembled(terms.mass(V), V).getValuesCSR()[::-1], shape=(size, size))
    return Matrices(operator, sparse.csc_array(mass[free][:, free]), dof_points(V)[free], free)
