"""The connected pieces of a mesh."""

import math

import numpy as np
from dolfinx import fem, la

from nonlocalx.core.parallel import anywhere, joined


def pieces_of(V: fem.FunctionSpace, reach: float = 0) -> np.ndarray:
    """The number of the piece that each owned unknown lies in. A gap narrower than `reach` parts none."""
    from scipy.spatial import KDTree

    comm, size = V.mesh.comm, V.dofmap.index_map.size_local
    if reach == math.inf:
        return np.zeros(size, dtype=int)
    parts = _connected(V)
    if not (reach and anywhere(comm, parts.any())):
        return parts
    points, labels = (joined(comm, each) for each in (V.tabulate_dof_coordinates()[:size], parts))
    links = [
        (part, other)
        for part in range(labels.max() + 1)
        for other in np.unique(labels[KDTree(points[labels == part]).query(points)[0] < reach])
    ]
    return _components(labels.max() + 1, np.array(links))[parts]


def _components(size: int, pairs: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(pairs), dtype=bool), pairs.T), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)[1]


def _connected(V: fem.FunctionSpace) -> np.ndarray:
    comm, numbering, cells = V.mesh.comm, V.dofmap.index_map, V.dofmap.list
    size = numbering.size_local + numbering.num_ghosts
    local = _components(size, np.column_stack([np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel()]))
    if comm.size == 1:
        return local
    counts, owners = comm.allgather(local.max(initial=-1) + 1), la.vector(numbering, dtype=np.int64)
    owners.array[:] = local = local + sum(counts[: comm.rank])
    owners.scatter_forward()
    links = np.unique(np.column_stack([local, owners.array])[numbering.size_local :], axis=0)
    return _components(sum(counts), joined(comm, links))[local[: numbering.size_local]]
