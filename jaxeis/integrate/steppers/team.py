"""Two schemes on the same nodes. They read the same history, so either can take any step."""

from dataclasses import dataclass, fields, replace

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, get, is_traced, select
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

        def cautious(table: Array) -> Array:
            """Its last row gives the error estimate."""
            return table * np.append(np.ones(len(table) - 1), _CAUTION)[:, None]

        companion = replace(
            companion,
            R=np.zeros_like(companion.B) if companion.R is None and leader.R is not None else companion.R,
            from_slopes=cautious(companion.from_slopes),
            from_offsets=cautious(companion.from_offsets),
            defects=None if leader.defects is None else leader.defects * np.array([[0, 1]]),
        )
        if leader.R is None and companion.R is not None:
            leader = replace(leader, R=np.zeros_like(leader.B))
        return Team(**{x.name: getattr(leader, x.name) for x in fields(leader)}, companion=companion)

    def member(self, first: bool, wide: Array, cache: None, live: Array, judged: bool) -> "Team":
        """The companion if `wide`. Its tables are arrays of scalars, read from one row of a table of both schemes."""
        if first:
            return self
        names = [name for name in _TABLES if getattr(self, name) is not None]
        own, other = ([getattr(x, name) for name in names] for x in (self, self.companion))
        if is_traced(own, other):
            return replace(self, **dict(zip(names, select(wide, other, own))))
        own, other = ([np.asarray(table, float) for table in tables] for tables in (own, other))
        differ = [a != b for a, b in zip(own, other)]
        rows = [np.concatenate([table[mask] for table, mask in zip(tables, differ)]) for tables in (own, other)]
        chosen, tables = iter(jnp.unstack(get(np.stack(rows), wide.astype(jnp.int32)))), []
        for table, mask in zip(own, differ):
            tables.append(table := table.astype(object))
            for index in np.argwhere(mask):
                table[tuple(index)] = next(chosen)
        return replace(self, **{name: table[()] for name, table in zip(names, tables)})  # type: ignore[arg-type]
