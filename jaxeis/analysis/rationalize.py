"""`rationalize`: a scheme in fractions, in which its conditions hold exactly.

All coefficients are rounded to fractions. Some of them are then solved for again, by Newton's method in exact
arithmetic. They are chosen so that each condition is linear once the earlier ones hold, and so the method ends.
"""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ..schemes.catalogue import as_scheme
from ..schemes.conditions import Conditions
from ..schemes.cost import copied_entries
from ..schemes.exact import left_eigenvector, solution
from ..schemes.order import Coefficients, truncation_terms
from ..schemes.scheme import Scheme, conditions_of
from .rounding import rank, readings

_ROUNDS = 3
_INDEPENDENT = 1e-11
"""A coefficient is solved for if this share of its effect on the conditions is one that no other has."""
_PREFERENCE = {"B": 1.0, "A": 1e-7, "R": 1e-9}
"""The weights with which they compete for that. `B` changes first, as it does in the family that `learn` searches."""
Residuals = Callable[[Coefficients], np.ndarray]


def rationalize(scheme: Scheme | str, max_denominator: int = 1000) -> Scheme:
    """A nearby scheme in fractions in which the order conditions hold exactly, as they do in the paper's.

    It keeps the truncation order, the inhibition, EIS+, the zeros and the copied entries. It also repairs a scheme
    that was typed from a rounded table. Its error and stability change a little, so `analyze` the result.

    Args:
        scheme: a `Scheme` with known coefficients, or a name. A companion is made exact too.
        max_denominator: the largest for the free coefficients. The others follow from them, and may be far longer.

    Raises:
        ValueError: if the conditions cannot be solved in fractions, as for most Runge-Kutta methods of high order.
    """
    if isinstance(max_denominator, bool) or not isinstance(max_denominator, int | np.integer) or max_denominator < 1:
        raise ValueError(f"max_denominator must be a positive integer, but it is {max_denominator!r}.")
    scheme, companion = as_scheme(scheme), as_scheme(scheme).companion
    wanted = list(readings(scheme))
    if not (wanted := [facts for facts in wanted if facts.order > 0 and facts.order >= wanted[0].order - 1]):
        raise ValueError("This scheme does not converge, and rounding does not explain why. Check its coefficients.")
    for facts in wanted:
        if (found := _exact(facts, int(max_denominator))) is not None:
            A, B, c, R = found
            second = companion and rationalize(companion, max_denominator)
            return Scheme(A, B, c, None if scheme.R is None else R, scheme.name, companion=second)
    if wanted[-1].exact:
        return scheme
    raise ValueError(
        f"No scheme of order {wanted[0].order} in fractions was found near this one. Either max_denominator="
        f"{max_denominator} is too small for its nodes, or its conditions are not linear in any of its coefficients, "
        "and so have irrational solutions. Raise max_denominator, or print the decimals with to_latex()."
    )


def _exact(facts: Conditions, largest: int) -> Coefficients | None:
    given = facts.floats
    rounded = np.vectorize(lambda x: Fraction(x).limit_denominator(largest), otypes=[object])
    scheme, copies = Coefficients(*map(rounded, given)), copied_entries(given, facts.tolerance)
    for _ in copies:  # One may be a copy of a copy.
        for i, j in copies.items():
            scheme.c[i] = scheme.c[j] - 1
    new = [i for i in range(len(given.c)) if i not in copies]
    is_shared = bool(np.abs(given.A[new] - given.A[new[-1]]).max() <= max(facts.tolerance, 1e-15))
    if is_shared:
        scheme.A[new] = scheme.A[new[-1]]
    for i in new:
        scheme.A[i, np.abs(scheme.A[i]).argmax()] += 1 - scheme.A[i].sum()

    # Each unknown is the name of a matrix and places in it. An `A` of higher rank stays, as its eigenvector must.
    unknowns = [(key, ([i], j)) for key in "BR" for i, j in zip(*np.nonzero(getattr(given, key)))]
    in_A = [("A", (new, j)) for j in np.flatnonzero(given.A[new[-1]])] if is_shared else []
    order = facts.truncation_order + 1

    def tau(x: Coefficients, k: int) -> np.ndarray:
        return np.asarray(sum(truncation_terms(x, k)))

    def lasting(x: Coefficients) -> np.ndarray:
        return np.asarray(x.A[new[-1]]) if is_shared and not np.delete(given.A[new], new, 1).any() else eigenvector

    def linear(x: Coefficients) -> np.ndarray:
        inhibited = range(order, order + facts.error_inhibiting + facts.postprocessable)
        return np.hstack([*(tau(x, k)[new] for k in range(order)), *(lasting(x) @ tau(x, k) for k in inhibited)])

    eigenvector = left_eigenvector(np.asarray(scheme.A))
    found = _solved(scheme, unknowns + in_A, linear)
    if found is not None and facts.postprocessable:
        # The last condition of EIS+ is linear while `a` and τ stay as they are.
        a, held = lasting(found), tau(found, order)
        found = _solved(found, unknowns, lambda x: np.hstack([linear(x), tau(x, order) - held, a @ (x.B + x.R) @ held]))
    if found is None or len(set(found.c.tolist())) < len(set(given.c.tolist())):
        return None
    return found if min(np.subtract(rank(conditions_of(Scheme(*found))), rank(facts), dtype=int)) >= 0 else None


def _solved(
    scheme: Coefficients, unknowns: list[tuple[str, tuple[list[int], int]]], residuals: Residuals
) -> Coefficients | None:
    """`scheme`, with some of the `unknowns` changed so that the `residuals` vanish; or None."""

    def moved(x: Coefficients, changes: dict[int, Fraction]) -> Coefficients:
        x = Coefficients(*(np.array(part) for part in x))
        for index, change in changes.items():
            getattr(x, unknowns[index][0])[unknowns[index][1]] += change
        return x

    def jacobian(x: Coefficients, chosen: list[int]) -> np.ndarray:
        """Central differences are exact, as no residual is more than quadratic in one unknown."""
        ahead, behind = ([residuals(moved(x, {i: Fraction(way)})) for i in chosen] for way in (1, -1))
        return (np.array(ahead) - np.array(behind)).T / 2

    if not residuals(scheme).any() or not unknowns:
        return None if residuals(scheme).any() else scheme
    whole = jacobian(scheme, list(range(len(unknowns))))
    chosen = _pivots(whole.astype(float), np.array([_PREFERENCE[key] for key, _ in unknowns]))
    for i in range(_ROUNDS):
        changes = solution(jacobian(scheme, chosen) if i else whole[:, chosen], -residuals(scheme))
        if not residuals(scheme := moved(scheme, dict(zip(chosen, changes)))).any():
            return scheme
    return None


def _pivots(matrix: np.ndarray, weights: np.ndarray) -> list[int]:
    """Independent columns, by Gram and Schmidt's method. Each is that with the largest remainder times its weight."""
    rest = matrix / np.maximum(abs(matrix).max(1, keepdims=True), 1e-300)
    sizes = np.linalg.norm(rest, axis=0)
    chosen: list[int] = []
    while (usable := (left := np.linalg.norm(rest, axis=0)) > _INDEPENDENT * sizes).any() and len(chosen) < len(rest):
        chosen.append(best := int(np.argmax(usable * weights * left)))
        unit = rest[:, best] / left[best]
        for _ in range(2):  # The second pass takes out what rounding left.
            rest = rest - np.outer(unit, unit @ rest)
        rest[:, best] = 0
    return chosen
