"""The Jacobian of a sum of terms: sparse entries, nonlocal operators, convolutions, and a border for each integral."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from nonlocalx.core.lifetime import petsc_comm
from nonlocalx.core.parallel import anywhere, dot
from nonlocalx.forms.assembly import Bilinear, OnArrays, SparseMatrix, diagonal
from nonlocalx.operators.nonlocal_operator import Discrete
from nonlocalx.operators.preconditioners.base import SAME
from nonlocalx.operators.shell import shell_on_arrays
from nonlocalx.solvers.unknown import Unknown

from .chain import Chain

_NOT_SPARSE = "a term that adds entries must set is_sparse = True"
_COMPRESSION = 1e3  # a compressed product is rounded this much worse than its diagonal suggests
_LOAN = 1e-2  # of the chains' answer to a constant, which the sparse matrix of a steady problem gets on its diagonal


def is_same(these: Sequence[float], those: Sequence[float]) -> bool:
    return len(these) == len(those) and all(math.isclose(a, b, rel_tol=SAME) for a, b in zip(these, those, strict=True))


@dataclass(eq=False)
class Part:
    """The entries of one bilinear form, in the pattern of the sparse matrix."""

    entries: np.ndarray
    diagonal: np.ndarray
    scales: np.ndarray


@dataclass
class Coupling:
    """A · diag(factor), from the unknown with the number `column` to the equation `row`."""

    discrete: Discrete
    row: int
    column: int
    factor: np.ndarray


@dataclass
class _Chained:
    """The scales of the chains, and the diagonal that they have lent to the sparse matrix."""

    scales: np.ndarray
    loan: np.ndarray | float = 0.0


class Jacobian:
    """`mat` is the nest [[block, B], [C, −I]], with a column of B and a row of C for each integral; or just `block`.

    Eliminating the integrals leaves `schur` = block + B C. It differs from the block by a low rank, so one Krylov
    solve with the block's preconditioner does. The integrals live on the last rank.

    Attributes:
        sparse: The local part of the block; None if that is only a multiple of the mass matrix.
        inertia: A multiple of the mass matrix. Terms add to it, to `couplings`, and through `add`.
        chains: The parts that pass through convolutions. The preconditioners do without them.
        scales: The size of each equation's entries, by which its rounding and the change that it asks for are judged.
    """

    def __init__(
        self,
        unknown: Unknown,
        sparse: SparseMatrix | None,
        operators: Sequence[Discrete] = (),
        borders: int = 0,
        chains: Sequence[Chain] = (),
    ) -> None:
        self.chains = chains
        self._chained: _Chained | None = None
        self.operators, self.scales, self.is_finite = operators, np.empty(0), True
        self.unknown, self.sparse, self.comm = unknown, sparse, petsc_comm(unknown.V.mesh.comm)
        self.inertia, self._fixed = 0.0, np.flatnonzero(unknown.fixed)
        self.couplings: list[Coupling] = []
        self.borders: tuple[np.ndarray, np.ndarray] | None = None
        self.springs: np.ndarray | None = None
        self.parts: list[tuple[float, Part]] = []
        self._judged: list[tuple[float, Part]] = []
        self._diagonals: dict[tuple[int, int], np.ndarray] = {}
        self._set: tuple[list[float], list[Part] | None] = [], None
        sizes = (len(unknown.fixed), unknown.V.dofmap.index_map.size_global * unknown.count)
        if sparse and not operators and not chains:
            self.block = sparse.mat
        else:
            self.block = shell_on_arrays(self.comm, sizes[0], self._block_times, self._diagonal)
        self.mat = self.schur = self.block
        self._arrays = OnArrays(self.block)
        if borders:
            few = (borders * (self.comm.rank == self.comm.size - 1), borders)
            self._columns, self._rows = (PETSc.Mat().createDense((sizes, few), comm=self.comm) for _ in range(2))
            for border in (self._columns, self._rows):
                border.setUp()
                border.assemble()
            corner = PETSc.Mat().createConstantDiagonal((few, few), -1.0, comm=self.comm)
            blocks = [[self.block, self._columns], [PETSc.Mat().createTranspose(self._rows), corner]]
            self.mat = PETSc.Mat().createNest(blocks, comm=self.comm)
            self._bordered = PETSc.Mat().createLRC(self.block, self._columns, None, self._rows)

    def assembled(self, form: Bilinear) -> Part:
        """The entries of a compiled bilinear form over the cells. Keep them for as long as they stay the same."""
        assert self.sparse, _NOT_SPARSE
        return self._part(self.sparse.entries(form).copy())

    def diagonal_part(self, values: np.ndarray) -> Part:
        """The diagonal matrix with these values, one for each unknown that this rank owns."""
        assert self.sparse, _NOT_SPARSE
        return self._part(self.sparse.with_diagonal(values))

    def _part(self, entries: np.ndarray) -> Part:
        assert self.sparse
        return Part(entries, self.sparse.diagonal_of(entries), self.sparse.scales_of(entries))

    @cached_property
    def mass(self) -> Part:
        return self.assembled(self.unknown.mass_form)

    def clear(self) -> None:
        self.inertia, self.couplings, self.parts, self._judged = 0.0, [], [], []
        self._chained = None

    def add(self, weight: float, part: Part, *, judged: float | None = None) -> None:
        """Add a multiple of a part. `judged` is the weight that counts for `scales`, if the rest only damps."""
        self.parts.append((weight, part))
        self._judged.append((weight if judged is None else judged, part))

    def add_chains(self) -> None:
        """Add the derivative through the convolutions, once the terms have added theirs.

        Without inertia, a convolution may be all that holds the level of u. The sparse matrix alone would then be
        singular, and no preconditioner. So a little is added to its diagonal, and taken off again in each product.
        """
        if not self.chains:
            return
        self._chained = chained = _Chained(np.sum([each.update() for each in self.chains], axis=0))
        if not float(self.unknown.frequency):
            answer = sum(abs(each.times(1.0 * ~self.unknown.fixed)) for each in self.chains)
            chained.loan = _LOAN * np.copysign(answer, sum(weight * part.diagonal for weight, part in self.parts))
            self.add(1.0, self.diagonal_part(chained.loan), judged=0.0)

    def through_chains(self, x: np.ndarray) -> np.ndarray:
        return np.sum([each.times(x) for each in self.chains], axis=0)

    def finish(self) -> None:
        """Set the sparse matrix to what was added, unless it is that already: PETSc then keeps its factors."""
        if self.sparse is None:
            self.scales = abs(self.inertia) * self.unknown.node_masses
        else:
            if self.inertia:
                self.add(self.inertia, self.mass)
            self.scales = sum(
                (abs(weight) * part.scales for weight, part in self._judged), np.zeros(len(self.unknown.fixed))
            )
            weights, parts = [weight for weight, _ in self.parts], [part for _, part in self.parts]
            if parts != self._set[1] or not is_same(weights, self._set[0]):
                self.sparse.set(combined(self.parts, self.sparse.count))
                self._set = weights, parts
        for each in self.couplings:
            self.scales[each.row :: self.unknown.count] += _COMPRESSION * abs(each.factor) * self._stiffness(each)
        if self._chained:
            self.scales += self._chained.scales
        self.is_finite = not anywhere(self.comm, not np.isfinite(self.scales).all())

    def set_borders(self, columns: np.ndarray, rows: np.ndarray) -> None:
        """Each has a row for each integral."""
        self.borders = columns, rows
        for border, values in ((self._columns, columns), (self._rows, rows)):
            border.getDenseArray()[:] = values.T
            border.getDenseArray()[self._fixed] = 0
        self.mat.assemble()
        self.scales += self.comm.allreduce(abs(rows).sum(axis=1)) @ abs(columns)
        self.is_finite = not anywhere(self.comm, not np.isfinite(self.scales).all())
        self.schur = self._bordered if self.comm.allreduce(int(columns.any())) else self.block

    @cached_property
    def mass_diagonal(self) -> np.ndarray:
        return diagonal(self.unknown.mass)

    def column_sums(self) -> np.ndarray:
        """Of the local part and the chains. Where no value is given, those of a nonlocal operator are zero."""
        if not self.sparse:
            return self.inertia * self.unknown.masses
        sums = self._arrays(self.sparse.mat.multTranspose, ones := np.ones(len(self.unknown.fixed)))
        if self._chained:
            sums += sum(each.transposed(ones) for each in self.chains) - self._chained.loan
        return sums

    def stiffness(self) -> np.ndarray:
        """About the modulus of the diagonal."""
        result = sum((abs(weight) * part.scales for weight, part in self.parts), np.zeros(len(self.unknown.fixed)))
        for each in self.couplings:
            result[each.row :: self.unknown.count] += abs(each.factor) * self._stiffness(each)
        return result

    def _stiffness(self, coupling: Coupling) -> np.ndarray | float:
        """About the operator's diagonal. One without a symbol is of lower order than the local terms."""
        if coupling.discrete.symbol is None:
            return 0.0
        if local := coupling.discrete.local:
            return local.diagonal[local.cells.own]
        if (key := (id(coupling.discrete), coupling.row)) not in self._diagonals:
            masses = self.unknown.node_masses[coupling.row :: self.unknown.count]
            dim = self.unknown.V.mesh.topology.dim
            self._diagonals[key] = masses * coupling.discrete.symbol(masses ** (-2 / dim))
        return self._diagonals[key]

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product with `schur`."""
        return self._block_times(x) if self.schur is self.block else self._arrays(self.schur.mult, x)

    def is_symmetric(self) -> bool:
        x, y = np.random.default_rng(self.comm.rank).normal(size=(2, len(self.unknown.fixed))) * ~self.unknown.fixed
        return math.isclose(dot(self.comm, x, self.times(y)), dot(self.comm, y, self.times(x)), rel_tol=1e-8)

    def _block_times(self, x: np.ndarray) -> np.ndarray:
        fixed, count, free = self._fixed, self.unknown.count, x.copy()
        free[fixed] = 0
        if self.sparse:
            result = self.sparse.times(x)
        else:
            result = self.inertia * self.unknown.weighted(free) if self.inertia else np.zeros_like(x)
        for each in self.couplings:
            result[each.row :: count] += each.discrete.times(each.factor * free[each.column :: count])
        if self._chained:
            result += self.through_chains(free) - self._chained.loan * free
        result[fixed] = x[fixed]
        return result

    def _diagonal(self) -> np.ndarray:
        """For -pc_type jacobi."""
        result = self.sparse.diagonal.copy() if self.sparse else self.inertia * self.mass_diagonal
        for each in self.couplings:
            if each.row == each.column:
                result[each.row :: self.unknown.count] += each.factor * each.discrete.mat.getDiagonal().array_r
        return np.where(self.unknown.fixed, 1.0, result)


class Restrained(Jacobian):
    """Another Jacobian, with `springs` added to its diagonal. An infinite one holds its unknown, as if that were fixed.

    Attributes:
        rate: About the stiffness of the finite springs, for each unit of mass.
    """

    def __init__(self, original: Jacobian, sparse: SparseMatrix, borders: int) -> None:
        super().__init__(original.unknown, sparse, original.operators, borders, original.chains)
        self.original, self.rate = original, 0.0

    def restrain(self, springs: np.ndarray, rate: float) -> bool:
        """Follow the original as it is now. Return whether the springs are others than before."""
        original, is_new = self.original, anywhere(self.comm, not np.array_equal(springs, self.springs))  # type: ignore[arg-type]
        assert self.sparse
        self.springs, self.rate, self._fixed = springs, rate, np.flatnonzero(self.unknown.fixed | np.isinf(springs))
        self.couplings, self.parts, self._chained = original.couplings, original.parts, original._chained
        self.scales, self.is_finite = original.scales.copy(), original.is_finite
        if is_new or self._set is not original._set:
            self.sparse.set(combined(self.parts, self.sparse.count), springs)
            self._set = original._set
        if original.borders:
            self.set_borders(*original.borders)
        return is_new


def combined(parts: Sequence[tuple[float, Part]], count: int) -> np.ndarray:
    """The entries of a weighted sum."""
    entries = parts[0][0] * parts[0][1].entries if parts else np.zeros(count)
    for weight, part in parts[1:]:
        entries += weight * part.entries
    return entries
