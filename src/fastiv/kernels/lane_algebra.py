"""Products and factors of small matrices, for the group of samples in the `lanes`.

Only kernels call these. A lower triangle is all that is read of a symmetric matrix, and what lies
above its diagonal may be overwritten.
"""

from fastiv.kernels.compile import portable
from fastiv.kernels.lanes import WIDTH, Lanes, Matrix, corner, full, sqrt

PANEL = 4  # rows of a product that are held in registers


@portable
def tile_height(columns: int) -> int:
    """How many rows of a tall matrix stay in the fastest cache."""
    return max(2560 // (WIDTH * columns), 20)


@portable
def fill(C: Matrix, value: float, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            C[i, j] = value


@portable
def copy(C: Matrix, A: Matrix, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            C[i, j] = A[i, j]


@portable
def dot(A: Matrix, i: int, B: Matrix, j: int, count: int) -> Lanes:
    """The inner product of row i of A and row j of B."""
    total = full(0.0)
    for t in range(count):
        total += A[i, t] * B[j, t]
    return total


@portable
def subtract_product(C: Matrix, A: Matrix, B: Matrix, rows: int, columns: int, depth: int) -> None:
    """Subtract A B' from C, where A is (rows, depth) and B is (columns, depth).

    Nearly all the time of a batch goes here. Four rows and two columns are held in registers, and
    at an edge the last one is simply done twice.
    """
    for a in range(0, rows, PANEL):
        b, c, d = min(a + 1, rows - 1), min(a + 2, rows - 1), min(a + 3, rows - 1)
        for x in range(0, columns, 2):
            y = min(x + 1, columns - 1)
            ax, bx, cx, dx = C[a, x], C[b, x], C[c, x], C[d, x]
            ay, by, cy, dy = C[a, y], C[b, y], C[c, y], C[d, y]
            for t in range(depth):
                first, second = B[x, t], B[y, t]
                ax, ay = ax - A[a, t] * first, ay - A[a, t] * second
                bx, by = bx - A[b, t] * first, by - A[b, t] * second
                cx, cy = cx - A[c, t] * first, cy - A[c, t] * second
                dx, dy = dx - A[d, t] * first, dy - A[d, t] * second
            C[a, x], C[b, x], C[c, x], C[d, x] = ax, bx, cx, dx
            C[a, y], C[b, y], C[c, y], C[d, y] = ay, by, cy, dy


@portable
def add_gram(G: Matrix, A: Matrix, B: Matrix, w: Matrix, n: int, size: int, panel: Matrix) -> None:
    """Add the lower triangle of A'D(w)B to G, where A and B are (n, size) and w is (1, n).

    ``panel`` is room for (n, PANEL) vectors.
    """
    height = tile_height(size)
    for top in range(0, n, height):
        rows = min(height, n - top)
        for i in range(0, size, PANEL):
            count = min(PANEL, size - i)
            for t in range(rows):
                weight = -w[0, top + t]
                for j in range(PANEL):
                    panel[t, j] = weight * A[top + t, min(i + j, size - 1)]
            subtract_product(corner(G, i, 0), panel.T, corner(B, top, 0).T, count, i + count, rows)


@portable
def eliminate(L: Matrix, X: Matrix, rows: int, size: int, is_own: bool) -> None:
    """Overwrite the (rows, size) matrix X with X inv(L'), for a lower triangular L.

    If X ``is_own``, it is L itself. Its first ``size`` rows are then symmetric, and become their
    Cholesky factor, with NaN if there is none.
    """
    for j in range(0, size, 2):
        top, has_pair = j * is_own, j + 1 < size
        part = corner(X, top, 0)
        subtract_product(corner(X, top, j), part, corner(L, j, 0), rows - top, 1 + has_pair, j)
        first = 1 / (sqrt(L[j, j]) if is_own else L[j, j])
        if not has_pair:
            for i in range(top, rows):
                X[i, j] *= first
            break
        link = L[j + 1, j] * first if is_own else L[j + 1, j]
        second = 1 / (sqrt(L[j + 1, j + 1] - link * link) if is_own else L[j + 1, j + 1])
        for i in range(top, rows):
            known = X[i, j] * first
            X[i, j], X[i, j + 1] = known, (X[i, j + 1] - known * link) * second


@portable
def invert_factor(L: Matrix, size: int) -> None:
    """Overwrite a symmetric matrix with its Cholesky factor L, and the rows below with inv(L')."""
    below = corner(L, size, 0)
    for i in range(size):
        for j in range(size):
            below[i, j] = 1.0 * (i == j)
    eliminate(L, L, 2 * size, size, True)


@portable
def back_substitute(L: Matrix, x: Matrix, size: int) -> None:
    """Overwrite the first row of x with x inv(L), for a lower triangular L."""
    for i in range(size - 1, -1, -1):
        x[0, i] = known = x[0, i] / L[i, i]
        for j in range(i):
            x[0, j] -= known * L[i, j]
