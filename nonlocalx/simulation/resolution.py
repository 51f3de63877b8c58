"""Whether the mesh resolves a solution.

A solution that is smooth on the scale of the cells passes at once. A rough one passes if diffusion rules where it is
rough, as at a corner or after a jump in the data. If convection or a reaction rules there, the mesh is too coarse.
"""

from functools import cached_property

import numpy as np
from dolfinx import fem

from nonlocalx.core.checks import place
from nonlocalx.core.errors import InputError, SolveError, held_notices
from nonlocalx.core.parallel import anywhere, greatest, least_at, notice, total
from nonlocalx.forms.assembly import assign, owned
from nonlocalx.meshes.periodic import joined_alike
from nonlocalx.solvers.equation import Equation
from nonlocalx.solvers.problem import Problem

from .cell_numbers import CellNumbers, Numbers
from .roughness import Roughness

_WAVE, _BEND = 5e-3, 5e-4  # of an unknown's range: the least oscillation that counts, and the least bend at a peak
_LEVEL = 1e-5  # of an unknown's size, and squared of the largest's: a range that may be the solver's error
_PEAK = 2.5  # times its mean: a slope or a reaction that is concentrated
_DOUBTFUL, _COARSE = 2e-3, 5e-2  # the Damköhler numbers at a peak that call for a second solve; or without, a notice
_MOVED = 0.05  # of its range, by which a solution may change with the degree
_BOUNDED, _JUMP = 1.2, 0.3  # a symbol that grows less over two decades is bounded; such a part of u's range is a jump
_MOST_RAISED, _MOST_UNKNOWNS = 3, 500_000  # in a second solve: the rise of the degree, and its size


class Resolution:
    def __init__(self, equation: Equation, problem: Problem) -> None:
        self._equation, self._problem, self._is_told = equation, problem, False
        self._ranges = np.zeros(problem.unknown.count)
        """The greatest so far: what is left of a solution that has decayed does not count."""

    @cached_property
    def _roughness(self) -> Roughness:
        return Roughness(self._problem.scalar_space)

    @cached_property
    def _numbers(self) -> CellNumbers:
        return CellNumbers(self._problem.unknown, self._problem.terms, self._roughness)

    @cached_property
    def _u(self) -> fem.Function:
        return fem.Function(self._problem.V)

    def review(self, u: np.ndarray) -> None:
        """Give notice, once, of oscillations at a jump or a layer, or of a steady solution that only the mesh has."""
        if self._is_told or not (fields := self._fields(u)):
            return
        if message := self._about_jump(fields) or self._about_skew(fields) or self._about_mesh(fields, u):
            notice(self._problem.comm, message)
            self._is_told = True

    def _about_jump(self, fields: list[np.ndarray]) -> str | None:
        """An integrable kernel does not smooth, so u may jump at the boundary. Continuous elements ring beside that."""
        system, comm = self._problem.system, self._problem.comm
        for term in [] if system.null_space.count else system.operators:
            if getattr(term.operator, "kernel", None) is None or term.discrete.symbol is None:
                continue
            finest = greatest(comm, system.unknown.node_masses ** (-2 / self._problem.mesh.topology.dim))
            short, shorter = term.discrete.symbol(finest * np.array([0.1, 1] if term.discrete.local else [1, 100]))
            if shorter < _BOUNDED * short and greatest(comm, self._roughness.variations(fields[term.row])) > _JUMP:
                return (
                    "under this weak model.kernel u jumps, or nearly so, as it may at the boundary; the nodes beside a "
                    "jump overshoot on any mesh, so do not trust min and max"
                )
        return None

    def _about_skew(self, fields: list[np.ndarray]) -> str | None:
        """A skewed operator drifts, and piles u up against one end, as convection does."""
        for term in self._problem.system.operators:
            is_waving = not term.operator.is_symmetric and self._roughness.waves(fields[term.row], _WAVE).any()
            if anywhere(self._problem.comm, is_waving):
                return (
                    "under this model.skew u is too steep for the mesh, as it is at the end that it drifts to, and "
                    "may oscillate; do not trust min and max, or use more grading"
                )
        return None

    def _about_mesh(self, fields: list[np.ndarray], u: np.ndarray) -> str | None:
        problem, roughness, comm = self._problem, self._roughness, self._problem.comm
        may_peak = not problem.end and not problem.system.is_linear and problem.system.may_grow
        is_waving = np.column_stack([roughness.waves(each, _WAVE) for each in fields])
        is_steep = np.column_stack(list(map(self._steep, fields))) if may_peak else np.zeros_like(is_waving)
        if not anywhere(comm, is_waving.any() or is_steep.any()):
            return None
        if not (rate := self._rate()) and not self._numbers.has_lower_terms:
            return None
        problem.system.move_to(u)
        return self._about_layer(fields, is_waving, rate) or self._about_peak(fields, is_steep, u)

    @property
    def _is_local(self) -> bool:
        return not self._problem.system.operators

    def _rate(self) -> float:
        """Linear diffusion that has not crossed a cell late in the run leaves a layer, with u_t as its reaction.

        Nonlinear and nonlocal diffusion may keep a front sharp on any mesh.
        """
        problem = self._problem
        is_late = 0 < problem.end < 2 * float(problem.clock)
        return 1 / problem.end if is_late and problem.system.is_linear and self._is_local else 0.0

    def _fields(self, u: np.ndarray) -> list[np.ndarray]:
        """Each unknown with its ghosts, in units of its range; none if all are zero."""
        comm, count = self._problem.comm, self._problem.unknown.count
        highs, lows = (np.array([greatest(comm, each[k::count]) for k in range(count)]) for each in (u, -u))
        sizes = np.maximum(highs, lows)
        if not 0 < sizes.max() < np.inf:
            return []
        self._ranges = np.max([self._ranges, highs + lows, _LEVEL * np.maximum(sizes, _LEVEL * sizes.max())], axis=0)
        assign(self._u, u)
        return [(self._u.x.array[k::count] + lows[k]) / self._ranges[k] for k in range(count)]

    def _steep(self, field: np.ndarray) -> np.ndarray:
        """The cells in which the field varies much more than elsewhere, and is bent."""
        roughness, comm = self._roughness, self._problem.comm
        variations = roughness.variations(field)
        is_steep = variations > max(_PEAK * total(comm, variations.sum()) / total(comm, len(variations)), _WAVE)
        if anywhere(comm, is_steep.any()):
            is_steep &= roughness.bends(field, _BEND / roughness.degree**2)[roughness.vertices].any(axis=1)
        return is_steep

    def _measured(self, fields: list[np.ndarray], is_rough: np.ndarray, rate: float = 0.0) -> Numbers | None:
        """The numbers along the steepest gradient in each cell, of a rough unknown if it has one."""
        if not anywhere(self._problem.comm, is_rough.any()):
            return None
        weights = is_rough | ~is_rough.any(axis=1, keepdims=True)
        each = [self._roughness.gradients(field) * weights[:, k, None, None] for k, field in enumerate(fields)]
        gradients = np.concatenate(each, axis=1)
        steepest = gradients[np.arange(len(gradients)), (gradients**2).sum(axis=2).argmax(axis=1)]
        return self._numbers(steepest, is_rough, rate)

    def _worst(self, numbers: np.ndarray) -> tuple[float, str]:
        number, point = least_at(self._problem.comm, -numbers, self._roughness.corners().mean(axis=1))
        return -number, place(point)

    def _about_layer(self, fields: list[np.ndarray], is_waving: np.ndarray, rate: float) -> str | None:
        if (numbers := self._measured(fields, is_waving, rate)) is None:
            return None
        is_coarse = numbers.convection + numbers.reaction > 1
        if not anywhere(self._problem.comm, is_coarse.any()):
            return None
        (number, where), term, name = max(
            (self._worst(is_coarse * numbers.convection), "convection", "Péclet"),
            (
                self._worst(is_coarse * numbers.reaction),
                "reaction" if self._numbers.has_lower_terms else "diffusion",
                "Damköhler",
            ),
        )
        return (
            f"the mesh is too coarse for the {term}: the cell {name} number is "
            f"{f'{number:.3g}' if number < 1 / _LEVEL else 'very large'} near {where}, so a steep front or a boundary "
            "layer oscillates; refine the mesh"
        )

    def _about_peak(self, fields: list[np.ndarray], is_steep: np.ndarray, u: np.ndarray) -> str | None:
        """Beyond a fold, a mesh may still have a solution whose reaction gathers in a few cells, however small."""
        if (numbers := self._measured(fields, is_steep)) is None:
            return None
        number, where = self._worst(peaks := numbers.reaction * (numbers.concentration > _PEAK))
        if number <= _DOUBTFUL:
            return None
        if (change := self._change_with_degree(u)) is None:  # a local reaction that only absorbs has no fold
            may_fold = numbers.is_feeding | self._problem.system.has_integrals | self._problem.system.has_chains
            if greatest(self._problem.comm, peaks * may_fold) <= _COARSE:
                return None
        elif change <= _MOVED:
            return None
        return (
            f"the reaction gathers in a few cells near {where}, so the mesh does not resolve this solution, and the "
            "equation itself may have none; refine the mesh and compare"
        )

    def _change_with_degree(self, u: np.ndarray) -> float | None:
        """How far the vertices' values move as the degree is doubled, in units of their range; None if not known."""
        problem, comm, vertices = self._problem, self._problem.comm, self._roughness.vertices
        mesh, degree = problem.mesh, min(2 * self._roughness.degree, self._roughness.degree + _MOST_RAISED)
        unknowns = total(comm, len(u)) * (degree / self._roughness.degree) ** mesh.topology.dim
        if unknowns > _MOST_UNKNOWNS or not self._is_local:
            return None
        V = joined_alike(problem.scalar_space, mesh, degree)
        with held_notices():
            try:
                richer = self._equation.discretise(V)
                richer.prepare(0.0)
                solver = self._equation.solver(richer)
            except InputError:  # as for data that belong to the nodes
                return None
            other = fem.Function(richer.V)
            other.interpolate(self._u)
            try:
                assign(other, solver.solve_near(owned(other)))
            except SolveError:
                return np.inf
        before, after = (each.x.array.reshape(-1, len(self._ranges)) for each in (self._u, other))
        changes = after[V.dofmap.list[: len(vertices), : vertices.shape[1]]] - before[vertices]
        return greatest(comm, abs(changes) / self._ranges)
