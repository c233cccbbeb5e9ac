"""A scheme prepared for running: what its structure lets a step leave out, and where its block lies."""

from dataclasses import dataclass, replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, Flag, Tree, is_traced, magnitude, namespace, pick, static, with_value
from ...schemes.conditions import Conditions
from ...schemes.cost import shared_row
from ...schemes.order import Coefficients, tau_of
from ...schemes.scheme import Scheme, coefficients_of, conditions_of, structure_of
from ...schemes.structure import Copies, Structure, output_entry, read_structure
from ...schemes.trees import continuous_weights
from .postprocess import postprocessing_weights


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
    structure: Structure = static()
    facts: Conditions | None = static(None)
    """Of known coefficients."""
    postprocessing: Array | None = None
    """For an EIS+ scheme, its `postprocessing_weights`."""
    continuous: Array | None = None
    """For a Runge-Kutta method, its `continuous_weights`."""

    @property
    def copies(self) -> Copies:
        return self.structure.copies

    @property
    def implicit(self) -> bool:
        return self.structure.implicit

    @property
    def one_step(self) -> bool:
        """Whether it is a Runge-Kutta method, and so needs no start."""
        return self.structure.runge_kutta_result is not None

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
        return -pick(list(self.offsets), namespace(self.c).argmin(self.c)) * (not self.one_step)

    @property
    def truncation_order(self) -> int:
        return self.facts.truncation_order if self.facts else self.structure.truncation_order or self.stages

    @property
    def order(self) -> int:
        """Traced coefficients are taken to inhibit the error, unless their structure says otherwise."""
        return self.facts.order if self.facts else self.structure.order or self.truncation_order + 1

    def fewest_steps(self, postprocess: bool) -> int:
        if not postprocess:
            return 1
        if self.postprocessing is None:
            raise ValueError(
                "postprocess=True needs a scheme that is known to meet the EIS+ conditions, and this one is not. Leave "
                "it out, or choose a scheme for which analyze(scheme).postprocessable is true. Under a transformation, "
                "pass that scheme in as an argument, or build it with parametrize."
            )
        return max(len(self.postprocessing) - 1, 1)

    def output_of(self, entries: list[Tree]) -> Tree:
        return pick(entries, self.output)


def tableau_of(scheme: Scheme) -> Tableau:
    if not is_traced(scheme):
        return _prepare_known(scheme, jnp.result_type(float))
    structure, given = structure_of(scheme), Coefficients(*(x.astype(float) for x in coefficients_of(scheme)))
    coupled = is_traced(given.R) or given.R.any()
    return _prepare(structure.imposed(given), coupled, scheme.A.dtype, structure, None)


@lru_cache(maxsize=64)
def _prepare_known(scheme: Scheme, precision: np.dtype) -> Tableau:
    """Each `precision` gets its own copies, as JAX remembers by identity the dtype that it gave to an array."""
    facts = conditions_of(scheme)
    return _prepare(facts.floats, facts.floats.R.any(), scheme.A.dtype, read_structure(facts), facts)


def _prepare(
    scheme: Coefficients, coupled: Flag, dtype: np.dtype, structure: Structure, facts: Conditions | None
) -> Tableau:
    (A, B, c, R), result = scheme, structure.runge_kutta_result
    a = A[0] if structure.shared_row else None if is_traced(A) else shared_row(np.asarray(A))
    known = structure.output if result is None else result
    output = output_entry(scheme if coupled else scheme._replace(R=np.zeros(0))) if known is None else known
    found = Tableau(A, B, c, R if coupled else None, a, _excess(A, dtype), output, structure, facts)
    if result is not None:
        return replace(found, continuous=continuous_weights(scheme, result, max(structure.continuous_order, 1)))
    if structure.postprocessable:
        tau = facts.tau.astype(float) if facts else tau_of(scheme, found.truncation_order + 1)
        return replace(found, postprocessing=postprocessing_weights(found.offsets, tau, found.truncation_order))
    return found


def _excess(A: Array, dtype: np.dtype) -> Array:
    # A row sum that misses 1 by rounding would add the same bias at every step.
    xp = namespace(A)
    excess = A.sum(1) - 1
    cleaned = xp.where(magnitude(excess) <= 4 * float(jnp.finfo(dtype).eps) * magnitude(A).sum(1), 0, excess)
    return cleaned if xp is np else with_value(cleaned, excess)
