"""A minimum-degree order for sparse elimination, which stops when the fill becomes too great.

The orderings in SciPy and qdldl cannot stop early, and on a well-connected panel they take far
longer than solving it by iteration.

Eliminating a node joins its neighbours into a clique. The clique is stored once, under that node,
and takes over the earlier cliques that the node was in. A degree is kept as a lower bound, and is
counted again only when it is the least, so a node with very many neighbours is seldom read.
"""

import numpy as np

from fastiv._types import Indices
from fastiv.kernels.compile import kernel

DENSE_SHARE = 6  # with one in so many of the other nodes as neighbours, LAPACK is faster


@kernel
def _insert(node: int, degree: int, links: Indices) -> None:
    """Put a node first in the ring of the nodes of its degree.

    ``links``, of shape (2 p, 2), is overwritten. It has the next and the previous member for each
    of the p nodes, and then for the head of each degree's ring.
    """
    ring = len(links) // 2 + degree
    links[node, 0], links[node, 1] = links[ring, 0], ring
    links[links[ring, 0], 1] = node
    links[ring, 0] = node


@kernel
def _remove(node: int, links: Indices) -> None:
    """Take a node out of its ring. ``links`` is as in `_insert`, and is overwritten."""
    links[links[node, 1], 0], links[links[node, 0], 1] = links[node, 0], links[node, 1]


@kernel
def minimum_degree(
    starts: Indices, neighbours: Indices, budget: float
) -> tuple[Indices, Indices, Indices]:
    """Eliminate nodes until the rest is nearly dense, or would take ``budget`` operations.

    Parameters
    ----------
    starts, neighbours : (p + 1,), (entries,)
        Node v's neighbours, with itself, are neighbours[starts[v]:starts[v + 1]]. ``neighbours`` is
        overwritten as scratch space.

    Returns
    -------
    position : (p,)
        Each node's place in the order, or -1 if it is left.
    bounds, members : (eliminated + 1,), (bounds[-1],)
        The clique of the node that was eliminated j-th is members[bounds[j]:bounds[j + 1]].
    """
    size = len(starts) - 1
    position, clique_of = np.empty(size, np.int64), np.empty(size, np.int64)
    ends, degree = np.empty(size, np.int64), np.empty(size, np.int64)
    seen, bounds = np.zeros(size, np.int64), np.zeros(size + 1, np.int64)
    links, members = np.empty((2 * size, 2), np.int64), np.empty(len(neighbours) + size, np.int32)
    for v in range(size):
        links[size + v, 0] = links[size + v, 1] = size + v
    for v in range(size):
        position[v], clique_of[v], ends[v] = -1, v, starts[v + 1]
        degree[v] = max(starts[v + 1] - starts[v] - 1, 0)  # one neighbour is the node itself
        _insert(v, degree[v], links)

    done = least = visit = 0
    while done < size:
        while links[size + least, 0] >= size:
            least += 1
        v, first = links[size + least, 0], bounds[done]
        _remove(v, links)
        if first + size > len(members):
            members = np.concatenate((members, members))

        visit += 1
        seen[v], kept, last = visit, starts[v], first
        for p in range(starts[v], ends[v]):
            u = neighbours[p]
            while clique_of[u] != u:
                clique_of[u] = clique_of[clique_of[u]]
                u = clique_of[u]
            if seen[u] == visit:
                continue
            seen[u], neighbours[kept] = visit, u
            kept += 1
            if position[u] < 0:
                members[last] = u
                last += 1
                continue
            for q in range(bounds[position[u]], bounds[position[u] + 1]):
                if seen[members[q]] != visit:
                    seen[members[q]], members[last] = visit, members[q]
                    last += 1
        ends[v], count = kept, last - first

        if count > least + least // 8:
            degree[v] = count
            _insert(v, count, links)
            continue
        if DENSE_SHARE * count >= size - done or (size - done) * float(count) ** 2 > budget:
            break
        for p in range(starts[v], ends[v]):
            if position[neighbours[p]] >= 0:
                clique_of[neighbours[p]] = v
        for q in range(first, last):
            u = members[q]
            degree[u] = max(degree[u], count) - 1
            least = min(least, degree[u])
            _remove(u, links)
            _insert(u, degree[u], links)
        position[v], bounds[done + 1] = done, last
        done += 1
    return position, bounds[: done + 1], members[: bounds[done]]
