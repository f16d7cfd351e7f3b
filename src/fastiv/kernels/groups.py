"""Moving between rows and groups of rows."""

import numpy as np

from fastiv._types import Array, Indices, Mask
from fastiv.kernels.compile import kernel


@kernel
def group_sums(codes: Indices, count: int, values: Array) -> Array:
    out = np.zeros((count, values.shape[1]))
    for i in range(len(codes)):
        total = out[codes[i]]
        for j in range(values.shape[1]):
            total[j] += values[i, j]
    return out


@kernel
def subtract_rows(codes: Indices, means: Array, values: Array) -> None:
    for i in range(len(codes)):
        mean = means[codes[i]]
        for j in range(values.shape[1]):
            values[i, j] -= mean[j]


@kernel
def bridges(left: Indices, right: Indices, starts: Indices, edges: Indices) -> Mask:
    """The edges on no cycle, by Tarjan's depth-first search.

    Edge e joins nodes left[e] and right[e]. Node v's edges are edges[starts[v]:starts[v + 1]].
    """
    count = len(starts) - 1
    entered, lowest = np.zeros(count, np.int64), np.zeros(count, np.int64)
    arrival, cursor = np.full(count, -1), starts[:-1].copy()
    is_bridge, clock = np.zeros(len(left), np.bool_), 0
    for root in range(count):
        node = root if entered[root] == 0 else -1
        while node >= 0:
            if entered[node] == 0:
                clock += 1
                entered[node] = lowest[node] = clock
            if cursor[node] < starts[node + 1]:
                edge = edges[cursor[node]]
                cursor[node] += 1
                other = left[edge] + right[edge] - node
                if entered[other] == 0:
                    arrival[other], node = edge, other
                elif edge != arrival[node]:
                    lowest[node] = min(lowest[node], entered[other])
            elif node == root:
                node = -1
            else:
                parent = left[arrival[node]] + right[arrival[node]] - node
                is_bridge[arrival[node]] = lowest[node] > entered[parent]
                lowest[parent] = min(lowest[parent], lowest[node])
                node = parent
    return is_bridge
