"""Two schemes on the same nodes. They read the same history, so either can take any step."""

from dataclasses import dataclass, fields, replace

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, get
from .varying import Varying

_CAUTION = 2.0
"""A factor on the companion's error estimate, so that a tolerance means about the same error with either scheme."""
_TABLES = ("B", "R", "from_slopes", "from_offsets", "defects", "real_extent", "power")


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
            defects=leader.defects * np.array([0, 1]),
        )
        return Team(*(getattr(leader, x.name) for x in fields(leader)), companion)  # type: ignore[call-arg]

    def member(self, first: bool, wide: Array, cache: None, live: Array, judged: bool) -> "Team":
        """The companion if `wide`. Its tables are arrays of scalars, read from one row of a table of both schemes."""
        if first:
            return self
        own, other = ([np.asarray(getattr(x, name), float) for name in _TABLES] for x in (self, self.companion))
        differ = [a != b for a, b in zip(own, other)]
        rows = [np.concatenate([table[mask] for table, mask in zip(tables, differ)]) for tables in (own, other)]
        chosen, tables = iter(jnp.unstack(get(np.stack(rows), wide.astype(jnp.int32)))), []
        for table, mask in zip(own, differ):
            tables.append(table := table.astype(object))
            for index in np.argwhere(mask):
                table[tuple(index)] = next(chosen)
        return replace(self, **{name: table[()] for name, table in zip(_TABLES, tables)})  # type: ignore[arg-type]
