"""Dirichlet conditions (`value`), and Neumann and Robin conditions (`flux`), on the boundary or on named sides."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError, held_notices, log
from nonlocalx.core.parallel import anywhere, total
from nonlocalx.forms.assembly import NodalValues, owned, require_finite
from nonlocalx.forms.coefficients import checked, checked_in_state, in_space, uses_u
from nonlocalx.forms.periodic import made_periodic
from nonlocalx.meshes.periodic import is_channel, is_periodic, joined_facets, open_facets, unjoined
from nonlocalx.meshes.sides import side_called, sides
from nonlocalx.operators.nonlocal_operator import NOT_IN_A_CHANNEL, NonlocalOperator

_KINDS = ("value", "flux")


def checked_boundary(table: Any, has_exact: bool) -> dict[str, Any]:
    """The `[boundary]` table with its formulas parsed."""

    def condition(key: str, entries: Mapping[str, Any]) -> dict[str, Any]:
        checks.known_keys(key, entries, _KINDS)
        if len(entries) != 1:
            raise InputError(f"{key} must have exactly one of value and flux")
        ((kind, value),) = entries.items()
        key = f"{key}.{kind}"
        if isinstance(value, str) and value.strip().lower() == "exact":
            if not has_exact:
                raise InputError(f'{key} = "exact" needs model.exact; give the solution there')
            value = "exact"
        elif kind == "flux" and (isinstance(value, str) or uses_u(value)):
            value = checked_in_state(key, value)
        else:
            value = checked(key, value, "xyzt")
        return {kind: value}

    if not isinstance(table, Mapping):
        raise InputError('boundary must be a table, such as [boundary] with value = "0"')
    whole = {key: value for key, value in table.items() if not isinstance(value, Mapping)}
    for key in whole.keys() - set(_KINDS):
        remedy = f"for a side write {key} = {{ value = ... }}, and otherwise {checks.suggestion(key, _KINDS)}"
        raise InputError(f"unknown key {checks.shown(f'boundary.{key}')}; {remedy}")
    named = {str(key): condition(f"boundary.{key}", table[key]) for key in table if key not in whole}
    return (condition("boundary", whole) if whole else {}) | named


def is_zero(value: Any) -> bool:
    if getattr(value, "point_sources", None):
        return False
    value = getattr(value, "tree", value)
    return isinstance(value, float) and value == 0


class Boundary:
    """The conditions on a space. A later side overrides an earlier one, and where two meet, a value beats a flux.

    A side may have facets inside the domain, where it takes a value but no flux.

    Attributes:
        fixed: Whether each owned unknown has its value given.
        fluxes: The key, the measure and the flux as it was given, for each flux condition.
        data, held_facets: The values, as expressions, and the facets that have them.
        markers, tags: The boundary's facets by their condition, and the numbers that they have.
    """

    def __init__(self, table: Mapping[str, Any], V: fem.FunctionSpace, t: Expr, exact: Expr | None) -> None:
        mesh, self._V = V.mesh, V
        self.fixed = np.zeros(V.dofmap.index_map.size_local, dtype=bool)
        self.fluxes: list[tuple[str, ufl.Measure, Any]] = []
        self.data: list[Expr] = []
        self.held_facets = np.empty(0, dtype=np.int32)
        self._is_periodic, self._inner_side = is_periodic(V), ""
        self._values: list[tuple[str, np.ndarray, Callable[[], np.ndarray] | None]] = []
        if self._is_periodic and not is_channel(V):
            if table:
                raise InputError("boundary: a periodic domain has none; remove [boundary] or domain.periodic")
            return

        conditions = {"boundary": {key: table[key] for key in _KINDS if key in table} or {"value": 0.0}}
        facets = open_facets(V)
        tags = np.zeros(len(facets), dtype=np.int32)
        names = [name for name in table if name not in _KINDS]
        known = sides(mesh) if names else {}
        size = mesh.topology.index_map(mesh.topology.dim - 1).size_local
        inner = [facets[:0]]
        for tag, name in enumerate(names, start=1):
            members = side_called(name, known)
            if anywhere(mesh.comm, np.isin(members, joined_facets(V)).any()):
                raise InputError(
                    f"boundary.{name}: domain.periodic joins this side, or a part of it, to the opposite one; remove "
                    "the condition, or that direction"
                )
            conditions[f"boundary.{name}"] = table[name]
            tags[np.isin(facets, members)] = tag
            inner.append(np.setdiff1d(members[members < size], facets))
            if anywhere(mesh.comm, len(inner[tag]) > 0):
                self._inner_side = f"boundary.{name}"
                if "flux" in table[name]:
                    raise InputError(
                        f"boundary.{name}.flux: this side has facets inside the domain, where a flux has no outward "
                        "direction; put its facets on the boundary into a group of their own"
                    )
        self.markers, self.tags = (
            dmesh.meshtags(mesh, mesh.topology.dim - 1, facets, tags),
            tuple(range(len(conditions))),
        )
        ds = ufl.Measure("ds", mesh, subdomain_data=self.markers)

        for tag, (side, condition) in enumerate(conditions.items()):
            ((kind, value),) = condition.items()
            key = f"{side}.{kind}"
            if kind == "flux":
                self.fluxes.append((key, ds(tag, degree=2 * V.ufl_element().degree + 2), value))
                continue
            self.data.append(data := exact if isinstance(value, str) else in_space(key, value, V, t))
            members = np.union1d(facets[tags == tag], inner[tag])
            where, self.held_facets = _unknowns_on(V, members), np.union1d(self.held_facets, members)
            self.fixed |= where
            self._values.append((key, where, None if is_zero(value) else _values_on(V, members, key, data)))

    @property
    def is_closed(self) -> bool:
        """Whether the whole boundary has values."""
        return not (self.fluxes or self._is_periodic)

    def require_fit_for(self, operator: NonlocalOperator) -> None:
        """Refuse the conditions under which a nonlocal operator has no meaning."""
        if is_channel(self._V) and not operator.takes_fluxes:
            raise InputError(NOT_IN_A_CHANNEL)
        if self._inner_side and not operator.takes_fluxes:
            raise InputError(
                f"{self._inner_side}: this side has facets inside the domain, where this nonlocal operator takes no "
                "value; cut a hole with a width there, or remove the condition"
            )
        values, fluxes = self._inhomogeneous_values, [key for key, *_ in self.fluxes]
        if operator.takes_fluxes:
            self.require_homogeneous()
        elif operator.takes_values and fluxes:
            raise InputError(f"{fluxes[0]}: this nonlocal term needs u on and beyond each end; give a value instead")
        elif not operator.takes_values and (unfit := fluxes + values):
            remedy = 'a zero flux needs definition = "spectral" or "regional"'
            remedy = remedy if fluxes else "other values are given as `exterior`"
            raise InputError(f"{unfit[0]}: this nonlocal term needs u = 0 on and outside the boundary; {remedy}")
        if values and total(self._V.mesh.comm, self.fixed.sum()) > 2:
            raise InputError("boundary: this nonlocal term takes values other than 0 only at the ends of one interval")

    def require_homogeneous(self) -> None:
        if unfit := self._inhomogeneous_values + [key for key, _, flux in self.fluxes if not is_zero(flux)]:
            raise InputError(f"{unfit[0]}: this equation takes only zeros; remove it, or make it 0")

    @property
    def _inhomogeneous_values(self) -> list[str]:
        return [key for key, _, values in self._values if values is not None]

    def hold_at(self, key: str, data: Expr) -> None:
        """Give the whole boundary the values that hold outside it."""
        if self.fluxes or self._inner_side:
            raise InputError(f"boundary: {key} gives u on the boundary too; remove its other conditions")
        self.data, self._values = [data], [(key, self.fixed, NodalValues(data, self._V))]

    def values(self) -> np.ndarray:
        """The values at the present time, with 0 for the unknowns that are not fixed."""
        result = np.zeros(len(self.fixed))
        for key, where, values in self._values:
            result[where] = 0 if values is None else require_finite(key, values(), self._V, where)[where]
        return result


def _unknowns_on(V: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
    marks = la.vector(V.dofmap.index_map)
    marks.array[fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)] = 1
    marks.scatter_reverse(la.InsertMode.add)
    return marks.array[: V.dofmap.index_map.size_local] > 0


def _values_on(V: fem.FunctionSpace, facets: np.ndarray, key: str, data: Expr) -> Callable[[], np.ndarray]:
    """A function that gives the present values on these facets. Where V joins two of their nodes, it gives the mean."""
    W = unjoined(V)
    values = NodalValues(data, W)
    if W is V:
        return values
    where, is_said = _unknowns_on(W, facets), False

    def joined() -> np.ndarray:
        nonlocal is_said
        with held_notices() as notices:  # values that move would bring a notice at every step
            result = made_periodic(key, np.where(where, values(), np.nan), W, V)
        if notices and not is_said:
            log.handle(notices[0])
            is_said = True
        return owned(result).copy()

    return joined
