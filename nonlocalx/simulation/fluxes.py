"""The diffusive flux through named sides, in the sense of a Neumann condition: positive where it raises u.

On a side with a flux condition it is what that gives. At the nodes with a Dirichlet value it is the residual, which the
solve leaves there. So the fluxes balance the source and the change of mass as closely as the equations are solved.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import anywhere, total
from nonlocalx.forms.assembly import VectorForm
from nonlocalx.forms.evaluation import expanded
from nonlocalx.meshes.periodic import joined_facets, open_facets
from nonlocalx.meshes.sides import side_called, sides
from nonlocalx.solvers.nonlinear.stages import Stage, StageSolver
from nonlocalx.solvers.terms.lower_order import Convection, Robin
from nonlocalx.solvers.unknown import components


class Fluxes:
    """Call it with a stage and its solution, for the flux through each side; with several unknowns, a list for each."""

    def __init__(self, solver: StageSolver, names: Sequence[str]) -> None:
        problem, self._solver = solver.problem, solver
        self._problem, mesh = problem, problem.mesh
        if problem.system.operators or problem.equation.mode_count:
            raise InputError("output.fluxes is for local equations with a source; remove it")
        self._owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
        self._outer, known = open_facets(problem.scalar_space), sides(mesh)
        try:
            members = [side_called(str(name), known) for name in names]
        except InputError as error:
            raise InputError(f"output.fluxes: {str(error).removeprefix('boundary: ')}") from None
        if anywhere(mesh.comm, np.isin(np.concatenate(members), joined_facets(problem.scalar_space)).any()):
            raise InputError("output.fluxes: domain.periodic joins one of these sides to the opposite one; remove it")
        held = [each.held_facets for each in problem.boundaries]
        everywhere = np.maximum(self._facets_at_nodes(held), 1)
        self._shares = [
            self._facets_at_nodes([np.intersect1d(side, each) for each in held]) / everywhere for side in members
        ]
        self._given = [self._given_on(side) for side in members]
        # Where two sides with values meet, the gradient tells how they share the residual.
        self._direct, self._all_direct, self._convolved = [], [], []
        if (flux := self._diffusive(problem.w, problem.rate)) is not None and not problem.equation.is_manufactured:
            self._convolved = problem.convolved([flux])
            self._direct = [self._over(flux * problem.v, np.intersect1d(side, held[0])) for side in members]
            self._all_direct = [self._over(flux * problem.v, held[0])]

    def _diffusive(self, u: Expr, rate: Expr) -> Expr | None:
        """Its outward part, if the terms say what it is."""
        with suppress(InputError):
            return ufl.dot(self._problem.flux(u, rate), ufl.FacetNormal(self._problem.mesh))
        return None

    def _facets_at_nodes(self, facets: Sequence[np.ndarray]) -> np.ndarray:
        """How many of each unknown's facets meet at each of its nodes."""
        V, topology = self._problem.scalar_space, self._problem.mesh.topology
        dim, counts = topology.dim, la.vector(V.dofmap.index_map, len(facets))
        topology.create_connectivity(dim - 1, dim)
        to_cells = topology.connectivity(dim - 1, dim)
        of_cells = topology.connectivity(dim, dim - 1).array.reshape(len(V.dofmap.list), -1)
        closures = np.array([V.dofmap.dof_layout.entity_closure_dofs(dim - 1, k) for k in range(of_cells.shape[1])])
        for k, each in enumerate(facets):
            each = each[each < self._owned].astype(np.int32)
            cells = to_cells.array[to_cells.offsets[each]]
            nodes = V.dofmap.list[cells[:, None], closures[(of_cells[cells] == each[:, None]).argmax(axis=1)]]
            np.add.at(counts.array, len(facets) * nodes.ravel() + k, 1)
        counts.scatter_reverse(la.InsertMode.add)
        return counts.array[: len(self._problem.fixed)].copy()

    def _over(
        self, integrand: Expr, facets: np.ndarray, metadata: dict[str, Any] | None = None
    ) -> Callable[[], np.ndarray]:
        """An integrand with the test function, over those of these facets that lie on the boundary."""
        mesh, facets = self._problem.mesh, np.intersect1d(facets, self._outer).astype(np.int32)
        tags = dmesh.meshtags(mesh, mesh.topology.dim - 1, facets, np.ones(len(facets), dtype=np.int32))
        ds = ufl.Measure(
            "ds", mesh, subdomain_data=tags, metadata=self._problem.dx.metadata() if metadata is None else metadata
        )
        return VectorForm(expanded(fem.Constant(mesh, 1.0) * integrand, mesh) * ds(1), self._problem.V)

    def _given_on(self, side: np.ndarray) -> list[Callable[[], np.ndarray]]:
        """All that the conditions and the forms themselves say of the flux on this side."""
        problem, parts = self._problem, []

        def within(tags: Any, numbers: Any) -> np.ndarray:
            return np.intersect1d(
                side, tags.indices[np.isin(tags.values, numbers)] if numbers != "everywhere" else side
            )

        for v, ds, flux in problem.fluxes:
            parts.append(
                self._over(
                    (problem.exact_flux if flux is None else flux) * v, within(ds.subdomain_data(), ds.subdomain_id())
                )
            )
        for v, boundary in zip(components(problem.v), problem.boundaries, strict=True):
            if problem.equation.is_manufactured:  # the load has taken it out of the residual
                parts.append(self._over(problem.exact_flux * v, np.intersect1d(side, boundary.held_facets)))
        for term in problem.system.local:
            if isinstance(term, Convection):  # it was integrated by parts, and so is in the residual
                if not problem.equation.is_manufactured:
                    parts.append(
                        self._over(term.outflow * problem.v, np.intersect1d(side, problem.boundaries[0].held_facets))
                    )
            elif not isinstance(term, Robin):
                for each in term.form.integrals_by_type("exterior_facet"):
                    parts.append(
                        self._over(
                            -each.integrand(), within(each.subdomain_data(), each.subdomain_id()), each.metadata()
                        )
                    )
        return parts

    def __call__(self, stage: Stage, w: np.ndarray) -> list[Any]:
        problem, system, count = self._problem, self._problem.system, self._problem.unknown.count
        self._solver.begin(stage)
        system.move_to(w)
        for convolved in self._convolved:
            convolved.update()
        left = sum(term.residual() for term in system.terms) - sum(load() for _, load in problem.loads)
        left = np.where(problem.fixed, left - sum(each() for each in self._all_direct), 0.0)
        found = []
        for k, (share, given) in enumerate(zip(self._shares, self._given, strict=True)):
            nodal = share * left + sum(each() for each in [*given, *self._direct[k : k + 1]])
            sums = [total(problem.comm, nodal[j::count].sum()) for j in range(count)]
            found.append(sums if problem.equation.shape else sums[0])
        return found
