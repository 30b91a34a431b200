"""The compiled L2 and H1 inner products on the square, where every score is computed with them.

Both are sums over the mesh's edges. An edge from node a to node b adds h^2/12 (u_a + u_b)^2 to the
squared L2 norm. Unless it is a diagonal, it also adds (u_a - u_b)^2 to the squared H1 seminorm.
Edges on the boundary count half.
"""

from numba import uint64

from bench_pde.fem.compiled import ONE, Array, kernel


@kernel
def _edge_sums(a: Array, b: Array) -> tuple[float, float]:
    """Return the sum of (a + b)^2 and the sum of (a - b)^2 over two rows of nodal values."""
    sums = differences = 0.0
    for j in range(uint64(len(a))):
        sums += (a[j] + b[j]) ** 2
        differences += (a[j] - b[j]) ** 2
    return sums, differences


@kernel
def squared_norms(fields: Array, out: Array) -> None:
    """Write the squared H1 and L2 norms of a batch of fields into `out`, of shape (batch, 2)."""
    n = fields.shape[1] - 1
    for index in range(len(fields)):
        u = fields[index]
        mass = stiffness = 0.0
        for i in range(n + 1):
            weight = 0.5 if i == 0 or i == n else 1.0
            sums, differences = _edge_sums(u[i, :-1], u[i, 1:])
            mass += weight * sums
            stiffness += weight * differences
        for i in range(n):
            sums, differences = _edge_sums(u[i, 1:-1], u[i + 1, 1:-1])
            mass += sums + _edge_sums(u[i, :-1], u[i + 1, 1:])[0]
            stiffness += differences
            for j in (0, n):
                mass += 0.5 * (u[i, j] + u[i + 1, j]) ** 2
                stiffness += 0.5 * (u[i, j] - u[i + 1, j]) ** 2
        out[index, 1] = mass / (12 * n * n)
        out[index, 0] = out[index, 1] + stiffness


@kernel
def _gram_at(u: Array, i: int, j: int, mass: float, stiffness: float) -> float:
    """Return the entry (i, j) of the Gram matrix times u, at a node that may be on the boundary."""
    n = u.shape[1] - 1
    total, here = 0.0, u[i % len(u), j]
    for di, dj in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)):
        if 0 <= i + di <= n and 0 <= j + dj <= n:
            on_boundary = (di == 0 and i % n == 0) or (dj == 0 and j % n == 0)
            there = u[(i + di) % len(u), j + dj]
            edge = mass * (here + there)
            if di != dj:
                edge += stiffness * (here - there)
            total += 0.5 * edge if on_boundary else edge
    return total


@kernel
def gram_row(u: Array, i: int, stiffness: float, row: Array) -> None:
    """Write row i of the Gram matrix times u into `row`. `stiffness` is 1 for H1 and 0 for L2.

    `u` may be a ring buffer of fewer rows, which holds row k at the index k % len(u).
    """
    n = u.shape[1] - 1
    mass = 1 / (12 * n * n)
    for j in range(0, n + 1, n if i % n else 1):
        row[j] = _gram_at(u, i, j, mass, stiffness)
    if i % n:
        above, here, below = u[(i - 1) % len(u)], u[i % len(u)], u[(i + 1) % len(u)]
        for j in range(ONE, uint64(n)):
            cross = above[j] + below[j] + here[j - ONE] + here[j + ONE]
            row[j] = stiffness * (4 * here[j] - cross) + mass * (
                6 * here[j] + cross + above[j - ONE] + below[j + ONE]
            )


@kernel
def apply_gram(fields: Array, stiffness: float, out: Array) -> None:
    """Multiply a batch of fields by the mass matrix plus `stiffness` times the Laplacian."""
    for index in range(len(fields)):
        for i in range(fields.shape[1]):
            gram_row(fields[index], i, stiffness, out[index, i])
