"""A scheme prepared for running: what its structure lets a step leave out, and where its block lies."""

from dataclasses import dataclass, field
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, Tree, is_traced, magnitude, namespace, pick, with_value
from ...schemes.conditions import Conditions
from ...schemes.cost import copied_entries, shared_row
from ...schemes.scheme import Copies, Scheme, coefficients_of, conditions_of, declared_copies
from ...schemes.trees import carried_entry


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Tableau:
    """Known coefficients are NumPy arrays here, and their zeros cost nothing. Traced ones stay traced."""

    A: Array
    B: Array
    c: Array
    R: Array | None
    a: Array | None
    """The row that `A` repeats, where it is known to."""
    excess: Array
    """The row sums of `A` less 1, with mere rounding removed."""
    output: Array | int
    """The entry that ends on `t1`."""
    facts: Conditions | None = field(default=None, metadata={"static": True})
    copies: Copies = field(default=(), metadata={"static": True})
    implicit: bool = field(default=False, metadata={"static": True})
    one_step: bool = field(default=False, metadata={"static": True})
    """Whether a step reads only the output entry, as a Runge-Kutta method does. It then needs no start."""

    @property
    def stages(self) -> int:
        return len(self.c)

    @property
    def evaluated(self) -> np.ndarray:
        """The entries that are no copies."""
        return np.setdiff1d(np.arange(self.stages), [i for i, _ in self.copies])

    @property
    def offsets(self) -> Array:
        """Each entry's time after the output entry's, in steps."""
        return self.c - pick(list(self.c), self.output)

    @property
    def lead(self) -> Array:
        """Steps from `t0`, where the first block's earliest entry stands, to that block's output entry."""
        return -self.offsets.min() * (not self.one_step)

    @property
    def order(self) -> int | None:
        return self.facts.order if self.facts else None

    def output_of(self, entries: list[Tree]) -> Tree:
        return pick(entries, self.output)


def tableau_of(scheme: Scheme) -> Tableau:
    return _prepare(scheme, None) if is_traced(scheme) else _prepare_known(scheme, jnp.result_type(float))


@lru_cache(maxsize=64)
def _prepare_known(scheme: Scheme, precision: np.dtype) -> Tableau:
    """Each `precision` gets its own copies, as JAX remembers by identity the dtype that it gave to an array."""
    return _prepare(scheme, conditions_of(scheme))


def _prepare(scheme: Scheme, facts: Conditions | None) -> Tableau:
    coefficients = coefficients_of(scheme)
    A, B, c, R = (x.astype(float) for x in coefficients)
    coupling = R if is_traced(R) or R.any() else None
    copies = tuple(copied_entries(coefficients).items()) if facts else declared_copies(scheme)
    carried = carried_entry(coefficients) if facts and coupling is not None and not scheme.implicit else None
    a = None if is_traced(A) else shared_row(np.asarray(A))
    return Tableau(
        A,
        B,
        c,
        coupling,
        a,
        _excess(A, scheme.A.dtype),
        _output_entry(c, coupling is None) if carried is None else carried,
        facts,
        copies,
        scheme.implicit,
        carried is not None,
    )


def _excess(A: Array, dtype: np.dtype) -> Array:
    # A row sum that misses 1 by rounding would add the same bias at every step.
    xp = namespace(A)
    excess = A.sum(1) - 1
    cleaned = xp.where(magnitude(excess) <= 4 * float(jnp.finfo(dtype).eps) * magnitude(A).sum(1), 0, excess)
    return cleaned if xp is np else with_value(cleaned, excess)


def _output_entry(c: Array, independent: bool) -> Array | int:
    """The last entry, as in the paper, unless that would need `f` beyond `t1`; then the last of the latest."""
    xp = namespace(c)
    latest = len(c) - 1 - xp.argmax(c[::-1])
    # The margin keeps Butcher's c = (1, 0) from switching entries when it is perturbed.
    return xp.where(c.max() - c[-1] <= 1.001, len(c) - 1, latest)[()] if independent else latest
