"""Forms that are compiled once and assembled often. Vectors are numpy arrays of a rank's own unknowns."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.checks import place
from nonlocalx.core.errors import InputError
from nonlocalx.core.lifetime import petsc_comm
from nonlocalx.core.parallel import anywhere, least_at, total

from .compiler import compiled_expression, compiled_form
from .evaluation import sampled, scalar
from .pointwise import Pointwise
from .regions import AcrossCells, jumps_between_cells
from .sites import Sites

_NOT_NODAL = (ufl.classes.GeometricQuantity, ufl.classes.Derivative, ufl.classes.BesselFunction, ufl.classes.Indexed)

type Bilinear = fem.Form | Callable[[la.MatrixCSR], object]
"""A compiled form over the cells, or what adds the entries of one to a matrix."""


def owned(u: fem.Function) -> np.ndarray:
    """A view of the values that this rank owns."""
    return u.x.array[: u.x.index_map.size_local * u.x.block_size]


def assign(u: fem.Function, values: np.ndarray) -> None:
    """Set the owned values, and bring the ghosts up to date."""
    u.x.array[: len(values)] = values
    u.x.scatter_forward()


def interleaved(components: list[np.ndarray]) -> np.ndarray:
    """The array of a blocked space, from those of its components."""
    return components[0] if len(components) == 1 else np.column_stack(components).ravel()


def dof_points(V: fem.FunctionSpace) -> np.ndarray:
    """The coordinates of the owned unknowns, a row each."""
    return V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]


def require_finite(
    key: str, values: np.ndarray, V: fem.FunctionSpace, where: np.ndarray | np.bool_, when: str = ""
) -> np.ndarray:
    """Return the values, unless one of those marked by `where` is not finite."""
    is_bad = where & ~np.isfinite(values)
    if anywhere(V.mesh.comm, is_bad.any()):
        point = least_at(V.mesh.comm, -1.0 * is_bad, dof_points(V).repeat(V.dofmap.index_map_bs, axis=0))[1]
        raise InputError(f"{key} is not finite near {place(point)}{when}; change it, or guard it with where(...)")
    return values


class ScalarForm:
    """Call it for the integral over all ranks."""

    def __init__(self, form: ufl.Form, mesh: Mesh) -> None:
        self._form, self._comm = compiled_form(form, mesh), mesh.comm

    def __call__(self) -> float:
        return total(self._comm, fem.assemble_scalar(self._form))


class VectorForm:
    """Call it for the assembled vector."""

    def __init__(self, form: ufl.Form, V: fem.FunctionSpace) -> None:
        self._form, self._sum = compiled_form(form, V.mesh), la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        self._array, self._is_shared = self._sum.array, V.mesh.comm.size > 1
        self._size = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        self._assemble = fem.assemble_vector.dispatch(np.ndarray)

    def __call__(self) -> np.ndarray:
        self._array.fill(0)
        self._assemble(self._array, self._form)
        if self._is_shared:
            self._sum.scatter_reverse(la.InsertMode.add)
        return self._array[: self._size].copy()


class NodalValues:
    """Call it for the values of an expression at the unknowns. Between regions, they are the cells' mean."""

    def __init__(self, expression: Expr, V: fem.FunctionSpace) -> None:
        self._u = fem.Function(V)
        self._expression: Pointwise | AcrossCells | Expr | fem.Expression
        if isinstance(expression, Pointwise):  # its interpolant would spread a pole over the nodes around it
            self._expression, self._sites = expression, Sites(V)
        elif jumps_between_cells(expression):
            self._expression = AcrossCells(expression, V)
        elif _is_nodal(expression, V):
            self._expression, self._functions = scalar(expression), extract_type(expression, fem.Function)
        else:
            self._expression = compiled_expression(expression, V.mesh, V.element.interpolation_points)

    def __call__(self) -> np.ndarray:
        if isinstance(datum := self._expression, Pointwise):
            return datum.at_sites(self._sites)
        if isinstance(datum, AcrossCells):
            return datum.mean()
        if isinstance(datum, Expr):
            return np.full_like(owned(self._u), sampled(datum, {each: owned(each) for each in self._functions}))
        self._u.interpolate(self._expression)
        return owned(self._u).copy()


def _is_nodal(expression: Expr, V: fem.FunctionSpace) -> bool:
    """Whether it is a scalar in nothing but constants and the values of functions on V, so that numpy can have it."""
    return not V.value_shape and all(
        node.function_space is V if isinstance(node, fem.Function) else not isinstance(node, _NOT_NODAL)
        for node in ufl.corealg.traversal.unique_pre_traversal(expression)
    )


def at_nodes(expression: Expr, V: fem.FunctionSpace, *, apart: Sequence[Expr] = ()) -> dict[Expr, np.ndarray]:
    """The coordinates and the functions of an expression at the owned unknowns, for `evaluation.sampled`."""
    known = dict(zip(ufl.SpatialCoordinate(V.mesh), dof_points(V).T, strict=True))
    for function in sorted(extract_type(expression, fem.Function) - set(apart), key=fem.Function.count):
        if function.function_space is V and not function.ufl_shape:
            known[function] = owned(function)
        else:
            known |= {function[index]: NodalValues(function[index], V)() for index in np.ndindex(function.ufl_shape)}
    return known


class SparseMatrix:
    """A PETSc matrix, `mat`, with the pattern of a form over cells, and the identity for the `fixed` unknowns.

    Forms with that pattern are assembled into plain arrays of entries, which can be combined before they are `set`.
    That spares PETSc the insertion of each cell's entries. The diagonal of `floating` unknowns, those on which the null
    space lives, is raised by a few units of rounding, so that stiff diffusion with only Neumann conditions cannot make
    the matrix singular.
    """

    def __init__(
        self,
        form: fem.Form,
        fixed: np.ndarray,
        floating: np.ndarray | None = None,
        patterns: Sequence[fem.Form] = (),
    ) -> None:
        """The pattern also holds those of the forms in `patterns`, which may reach across facets."""
        V, self.patterns = form.function_spaces[0], patterns
        pattern = fem.create_sparsity_pattern(form)
        for each in patterns:
            if fem.IntegralType.interior_facet in each.integral_types:
                fem.build_sparsity_pattern(pattern, each)
        pattern.finalize()
        self._buffer, self._width = la.matrix_csr(pattern), (width := V.dofmap.index_map_bs)
        columns_map, size = self._buffer.index_map(1), len(fixed)
        self._starts = self._buffer.indptr[: size // width + 1]
        self.count = int(self._starts[-1]) * width**2
        rows, columns = self._places()
        if width > 1:
            numbers = width * columns_map.local_to_global(columns // width) + columns % width
        else:
            numbers = columns_map.local_to_global(columns)
        self._diagonal = np.flatnonzero(rows == columns)
        self._ones, self._raised = self._diagonal[fixed], self._diagonal[slice(0) if floating is None else floating]
        dropped = self._coupling(fixed, rows, columns)
        rows = np.where(dropped, -1, rows + width * columns_map.local_range[0])  # PETSc ignores negative indices
        sizes = (size, width * columns_map.size_global)
        self.mat = PETSc.Mat().createAIJ((sizes, sizes), nnz=0, comm=petsc_comm(V.mesh.comm))
        self.mat.setPreallocationCOO(rows.astype(PETSc.IntType), numbers.astype(PETSc.IntType))
        self.diagonal, self.times = np.ones(size), multiplier(self.mat)

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry, as this rank numbers them."""
        width, rows = self._width, np.repeat(np.arange(len(self._starts) - 1, dtype=np.int32), np.diff(self._starts))
        columns = self._buffer.indices[: len(rows)]
        if width == 1:
            return rows, columns
        i, j = np.divmod(np.arange(width**2, dtype=np.int32), width)  # each entry of the pattern is a block
        return (width * rows[:, None] + i).ravel(), (width * columns[:, None] + j).ravel()

    def _coupling(self, marked: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Which entries couple a marked unknown to any other."""
        marks = la.vector(self._buffer.index_map(1), self._width)
        marks.array[: len(marked)] = marked
        marks.scatter_forward()
        return (marked[rows] | (marks.array > 0)[columns]) & (rows != columns)

    def entries(self, form: Bilinear) -> np.ndarray:
        """Assemble a form. The array is valid until the next call."""
        self._buffer.data[:] = 0
        if isinstance(form, fem.Form):
            fem.assemble_matrix(self._buffer, form)
        else:
            form(self._buffer)
        if self.mat.comm.size > 1:
            self._buffer.scatter_reverse()
        return self._buffer.data[: self.count]

    def diagonal_of(self, entries: np.ndarray) -> np.ndarray:
        return entries[self._diagonal]

    def with_diagonal(self, values: np.ndarray) -> np.ndarray:
        entries = np.zeros(self.count)
        entries[self._diagonal] = values
        return entries

    def scales_of(self, entries: np.ndarray) -> np.ndarray:
        """Half the sum of each row's moduli. For diffusion that is the diagonal."""
        blocks = abs(entries).reshape(-1, self._width, self._width)
        sums = blocks.sum(axis=2) if self._width > 1 else blocks.ravel()
        return np.add.reduceat(sums, self._starts[:-1]).ravel() / 2 if self.count else np.zeros(0)

    def add_block(self, entries: np.ndarray, row: int, column: int, diagonal: np.ndarray, factor: np.ndarray) -> None:
        """Add the first unknown's block of `diagonal` to another block, with its columns multiplied by `factor`."""
        if factor.ndim:
            spread = la.vector(self._buffer.index_map(1))
            spread.array[: len(factor)] = factor
            spread.scatter_forward()
            factor = spread.array[self._buffer.indices[: self._starts[-1]]]
        entries[row * self._width + column :: self._width**2] += factor * diagonal[:: self._width**2]

    def set(self, entries: np.ndarray, springs: np.ndarray | None = None) -> None:
        """`springs` are added to the diagonal. An infinite one leaves its unknown nothing but a positive diagonal."""
        if springs is not None:
            is_held, diagonal = np.isinf(springs), self.diagonal_of(entries)
            entries[self._diagonal] = np.where(is_held, np.where(diagonal > 0, diagonal, 1.0), diagonal + springs)
            entries[self._coupling(is_held, *self._places())] = 0
        entries[self._ones] = 1
        entries[self._raised] *= 1 + 16 * np.finfo(float).eps
        self.diagonal = self.diagonal_of(entries)
        self.mat.setValuesCOO(entries, PETSc.InsertMode.INSERT)


def assembled(form: ufl.Form | fem.Form, V: fem.FunctionSpace) -> PETSc.Mat:
    """The matrix of a bilinear form, with no unknown fixed."""
    compiled = compiled_form(form, V.mesh) if isinstance(form, ufl.Form) else form
    matrix = SparseMatrix(compiled, np.zeros(V.dofmap.index_map.size_local, dtype=bool).repeat(V.dofmap.index_map_bs))
    matrix.set(matrix.entries(compiled))
    return matrix.mat


def diagonal(A: PETSc.Mat) -> np.ndarray:
    vector = A.getDiagonal()
    values = vector.array_r.copy()
    vector.destroy()
    return values


def wrapped(values: np.ndarray, like: PETSc.Mat) -> PETSc.Vec:
    """A PETSc vector that shares its memory with `values`."""
    return PETSc.Vec().createWithArray(values, size=like.getSizes()[0], comm=like.comm)


class OnArrays:
    """Call it to apply a PETSc operation from one vector to another, such as a product or a solve, to an array."""

    def __init__(self, like: PETSc.Mat) -> None:
        self.comm, self._arrays = like.comm.tompi4py(), np.zeros((2, like.getLocalSize()[0]))
        self._x, self._y = (wrapped(each, like) for each in self._arrays)

    def __call__(self, operation: Callable[[PETSc.Vec, PETSc.Vec], object], x: np.ndarray) -> np.ndarray:
        self._x.setArray(x)
        operation(self._x, self._y)
        return self._arrays[1].copy()


def product(A: PETSc.Mat, x: np.ndarray) -> np.ndarray:
    """A x, on the unknowns that this rank owns."""
    if A.getType() == "python" and (on_array := getattr(A.getPythonContext(), "on_array", None)):
        return on_array(x)  # one of our shells, which needs no vectors of PETSc's
    y = np.empty_like(x)
    vectors = wrapped(x, A), wrapped(y, A)
    A.mult(*vectors)
    for vector in vectors:
        vector.destroy()  # in parallel, petsc4py would keep it until its next collective clean-up
    return y


def multiplier(A: PETSc.Mat) -> Callable[[np.ndarray], np.ndarray]:
    """The same product, for a matrix that is applied often."""
    on_array = getattr(A.getPythonContext(), "on_array", None) if A.getType() == "python" else None
    return on_array or partial(OnArrays(A), A.mult)
