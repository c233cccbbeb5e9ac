"""What a sparse solver works out once from a pattern: colours, the order of the pivots, and the fill."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching, structural_rank
from scipy.sparse.linalg import spilu, splu

from .blocked import BLOCK
from .dependence import TooDense
from .matrix import Pattern

MOST_ENTRIES = 3 * 10**7
"""Of the factors, and of the Jacobian's products with the colours."""
LARGEST_TAIL = 512
"""A larger one would not stay in the cache."""
# The costs of the tail, each in multiplications of the sparse loops.
_DENSE_PRODUCT = 0.08
"""Of one multiplication in inverting it."""
_DENSE_PIVOT = 40.0
"""Of the rest of the work for one of its pivots."""
_DENSE_ENTRY = 0.2
"""Of one of its entries in a solve."""
_SOLVES = 6
"""The solves that a factorization usually serves."""
_ORDERING = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Triangle(NamedTuple):
    """The entries of a factor off its unit diagonal, in an order in which substitution can take them."""

    places: np.ndarray
    """Their places among the entries of the filled matrix."""
    rows: np.ndarray
    columns: np.ndarray
    """Rows and columns number the unknowns as the state does, and not in the order of the pivots."""


class Elimination(NamedTuple):
    """The filled matrix has its rows and columns in the order of the pivots, and is held by rows.

    Its last rows and columns fill up almost entirely. That corner is the *tail*, and it is inverted as a dense matrix.
    """

    colours: np.ndarray
    """Columns of one colour share no row of the Jacobian, so one product gives them all."""
    equations: np.ndarray | None
    """For each unknown, the row in which it is the pivot; None where that is the diagonal."""
    rank: np.ndarray
    """Each unknown's place in the order of the pivots."""
    starts: np.ndarray
    diagonal: np.ndarray
    """The place of each row's pivot; or, for a row of the tail, that of its first entry in the tail."""
    columns: np.ndarray
    jacobian_places: np.ndarray
    mass_places: np.ndarray
    lower: Triangle
    upper: Triangle
    tail: np.ndarray
    """The unknowns in the tail, in order."""
    tail_places: np.ndarray
    """The places of the tail's entries, transposed. The place after the last entry stands for a zero."""
    work: float
    """The cost of one factorization, in multiplications of the sparse loops."""


def colour(pattern: Pattern) -> np.ndarray:
    """A colour for each column, chosen greedily. Each row remembers its colours as the bits of an integer."""
    by_columns, taken, colours = pattern.matrix.tocsc(), [0] * pattern.size, np.zeros(pattern.size, np.int32)
    starts, rows = by_columns.indptr.tolist(), by_columns.indices.tolist()
    counts = np.diff(by_columns.indptr)
    if int(np.diff(pattern.matrix.indptr).max()) * pattern.size > MOST_ENTRIES:
        raise TooDense
    for j in np.argsort(counts <= 2 * np.median(counts), kind="stable").tolist():  # The fullest first.
        own, used = rows[starts[j] : starts[j + 1]], 0
        for i in own:
            used |= taken[i]
        bit = ~used & (used + 1)
        colours[j] = bit.bit_length() - 1
        for i in own:
            taken[i] |= bit
    return colours


def _matching(jacobian: Pattern, mass: Pattern) -> np.ndarray | None:
    """Pivots that stay clear of zero as the step shrinks: the mass's entries where it has any."""
    has_mass = np.diff(mass.matrix.indptr) > 0
    usable = sparse.csr_array(mass.matrix + sparse.diags_array(1.0 * ~has_mass) @ jacobian.matrix != 0)
    if usable.diagonal().all():
        return None
    costs = _narrow(sparse.csr_array(2.0 * usable - sparse.diags_array(1.0 * usable.diagonal())))
    if structural_rank(costs) < jacobian.size:  # The index is above 1, which the solve will report.
        return None
    return np.argsort(min_weight_full_bipartite_matching(costs)[1]).astype(np.int32)


def _narrow(matrix: sparse.sparray) -> sparse.sparray:
    """With the 32-bit indices that SciPy's compiled routines want."""
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def _with_all_fill(found: Pattern) -> Pattern:
    """SciPy's factors lack the entries that underflowed. If there were any, the elimination is done on sets."""
    matrix = found.matrix.astype(bool)
    if (matrix + sparse.tril(matrix, -1, "csr") @ sparse.triu(matrix, 1, "csr")).nnz == matrix.nnz:
        return found
    rows: list[set[int]] = []
    right: list[set[int]] = []
    for i, columns in enumerate(np.split(matrix.indices, matrix.indptr[1:-1])):
        row = set(columns.tolist())
        waiting = [k for k in row if k < i]
        while waiting:
            new = right[waiting.pop()] - row
            row |= new
            waiting += [k for k in new if k < i]
        rows.append(row)
        right.append({k for k in row if k > i})
    starts, indices = np.cumsum([0, *map(len, rows)]), np.concatenate([sorted(row) for row in rows])
    return Pattern(sparse.csr_array((np.ones(len(indices)), indices, starts), matrix.shape))


def _check_fill(matrix: sparse.csc_array) -> None:
    """Raise `TooDense` if the fill is too much. In the elimination tree, a column hands its rows to its parent."""
    if matrix.shape[0] ** 2 <= MOST_ENTRIES:
        return
    order = np.argsort(spilu(matrix, drop_tol=1e9, fill_factor=1, **_ORDERING).perm_c)
    lower = sparse.csc_array(sparse.tril((abs(matrix) + abs(matrix).T)[order][:, order], -1))
    starts, rows, total = lower.indptr.tolist(), lower.indices.tolist(), 0
    inherited: dict[int, set[int]] = {}
    for j in range(len(order)):
        own = inherited.pop(j, set())
        own.update(rows[starts[j] : starts[j + 1]])
        if (total := total + 2 * len(own)) + len(own) ** 2 > MOST_ENTRIES:
            raise TooDense
        if own:
            own.remove(parent := min(own))
            other = inherited.get(parent, set())
            larger, smaller = (own, other) if len(own) > len(other) else (other, own)
            larger |= smaller
            inherited[parent] = larger


def _triangle(places: np.ndarray, rows: np.ndarray, columns: np.ndarray, unknowns: np.ndarray, way: int) -> Triangle:
    """Column by column, so that no update waits for the one before it."""
    order = np.lexsort((rows[places], way * columns[places]))
    return Triangle(
        *(x.astype(np.uint32) for x in (places[order], unknowns[rows[places[order]]], unknowns[columns[places[order]]]))
    )


def _head(filled: Pattern) -> tuple[int, float]:
    """How many pivots to take before the tail, so that a step costs least; and the work of a factorization then."""
    size, rows, columns = filled.size, filled.rows, filled.columns
    below, right = (np.bincount(a[a < b], minlength=size) for a, b in ((columns, rows), (rows, columns)))
    updates, entries = (np.append(0.0, np.cumsum(x)) for x in (below * right, below + right))
    tails = np.arange(0, min(size, LARGEST_TAIL) + 1, BLOCK)
    work = updates[size - tails] + _DENSE_PRODUCT * tails**3.0 + _DENSE_PIVOT * tails
    best = np.argmin(work + _SOLVES * (entries[size - tails] + _DENSE_ENTRY * tails**2.0))
    return size - int(tails[best]), float(work[best])


@lru_cache(maxsize=8)
def eliminate(jacobian: Pattern, mass: Pattern) -> Elimination:
    """The pivots are in SuperLU's order of minimum degree. It finds the fill too, on numbers that cannot cancel."""
    size, colours, equations = jacobian.size, colour(jacobian), _matching(jacobian, mass)
    rows_of = np.arange(size) if equations is None else equations
    links = sparse.csr_array(1.0 * (jacobian.matrix + mass.matrix)[rows_of])
    model = _narrow(sparse.csc_array(sparse.diags_array(links.sum(1) * (1 + 1e-9) + 1e-9) - links))
    _check_fill(model)
    factors = splu(model, **_ORDERING)
    rank, unknowns = factors.perm_c, np.argsort(factors.perm_c)
    filled = _with_all_fill(
        Pattern(abs(factors.L) + abs(factors.U) + links[unknowns][:, unknowns] + sparse.eye_array(size))
    )
    rows, columns = filled.rows, filled.columns
    keys, row_rank = rows.astype(np.int64) * size + columns, rank[np.argsort(rows_of)].astype(np.int64)
    head, work = _head(filled)
    starts, outside = filled.matrix.indptr, np.minimum(rows, columns) < head
    diagonal = np.searchsorted(keys, np.arange(size) * size + np.minimum(np.arange(size), head))
    tail_places = np.full((size - head,) * 2, len(keys), np.uint32)
    tail_places[columns[~outside] - head, rows[~outside] - head] = np.flatnonzero(~outside)

    def places(entries: Pattern) -> np.ndarray:
        return np.searchsorted(keys, row_rank[entries.rows] * size + rank[entries.columns]).astype(np.uint32)

    return Elimination(
        colours,
        equations,
        rank.astype(np.uint32),
        starts.astype(np.uint32),
        diagonal.astype(np.uint32),
        columns.astype(np.uint32),
        places(jacobian),
        places(mass),
        _triangle(np.flatnonzero(outside & (rows > columns)), rows, columns, unknowns, 1),
        _triangle(np.flatnonzero(outside & (rows < columns)), rows, columns, unknowns, -1),
        unknowns[head:].astype(np.uint32),
        tail_places,
        work,
    )
