"""Two schemes on the same nodes. They read the same history, so either can take any step."""

from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array
from .varying import Varying

_CAUTION = 2.0
"""A factor on the companion's error estimate, so that a tolerance means about the same error with either scheme."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Team(Varying):
    """A scheme that makes every start, with a companion of lower order and wider stability."""

    companion: Varying

    @staticmethod
    def led_by(leader: Varying, companion: Varying) -> "Team":
        """A change of step does not cost the companion an order, so it has no defects to mend."""
        assert leader.defects is not None
        slopes, offsets = companion.from_slopes.copy(), companion.from_offsets.copy()
        slopes[-1], offsets[-1] = _CAUTION * slopes[-1], _CAUTION * offsets[-1]
        companion = replace(
            companion,
            from_slopes=slopes,
            from_offsets=offsets,
            error_constant=_CAUTION * companion.error_constant,
            defects=leader.defects * [0, 1],
        )
        return Team(*(getattr(leader, x.name) for x in fields(leader)), companion)  # type: ignore[call-arg]

    def member(self, wide: Array) -> Varying:
        """The companion in the lanes marked `wide`. Tables are arrays of scalars, so that sums stay written out."""

        def either(own: Any, other: Any) -> Any:
            return own if own == other else jnp.where(wide, other, own)

        names = ("B", "R", "from_slopes", "from_offsets", "defects", "error_constant", "extents", "power")
        choose = np.frompyfunc(either, 2, 1)
        return replace(self, **{name: choose(getattr(self, name), getattr(self.companion, name)) for name in names})
