"""The truncation error: what one step misses when it starts from the solution itself."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..integrate.field import Field
from ..integrate.fixed import Grid
from ..integrate.rows import weighted_sums
from ..integrate.step import Block, propagate
from ..runtime.arrays import Array, Tree, add, scale, stack, subtract, take, unstack
from ..runtime.loop import Outcome, repeat_while
from .fitting import max_norm


def largest_truncation_errors(field: Field, grid: Grid, solution: Callable[[Array], Tree], y0: Tree) -> Tree:
    """max over the steps of |τ_n| for each entry, shape (stages,); and the solution's largest magnitude.

    The steps are independent, so they are taken in batches.
    """
    tableau, dt, stages = grid.tableau, grid.dt, grid.tableau.stages
    batch = min(max(256 // (stages * sum(leaf.size for leaf in jax.tree.leaves(y0)) + 1), 1), 32)

    def exact(n: Array) -> tuple[Tree, Tree]:
        elapsed = grid.elapsed(jnp.minimum(n, grid.steps))
        values = jax.vmap(solution)(grid.span.t0 + elapsed)
        return values, jax.vmap(field)(grid.span.after(elapsed), values)

    def residual(old: tuple[Tree, Tree], new: tuple[Tree, Tree]) -> Array:
        (values, slopes), (new_values, new_slopes) = ([unstack(x, stages) for x in pair] for pair in (old, new))
        block = propagate(tableau, Block.of(values), slopes, dt)
        offsets = block.offsets
        if tableau.R is not None:
            offsets = add(offsets, scale(dt, weighted_sums(tableau.R, new_slopes)))
        missed = subtract([subtract(value, block.anchor) for value in new_values], offsets)
        return stack([max_norm(entry) for entry in missed]) / abs(dt)

    def body(state: Tree, live: Array, replay: Array) -> Outcome:
        n, last, largest, size = state
        numbers = n + jnp.arange(1, batch + 1, dtype=n.dtype)
        new = jax.vmap(exact)(numbers)
        old = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), last, new)
        errors = jax.vmap(residual)(old, new)
        # Entries past t1 are left out where the solution does not reach them.
        errors = jnp.where((numbers <= grid.steps)[:, None] & jnp.isfinite(errors), errors, 0)
        size = jnp.fmax(size, max_norm(take(new[0], (slice(None), -1))))
        state = (jnp.where(live, n + batch, n), take(new, -1), jnp.maximum(largest, errors.max(0)), size)
        return Outcome(state, live & (n + batch < grid.steps), live, 0, None)

    first = jnp.int32(0)
    final, _ = repeat_while(body, (first, exact(first), jnp.zeros(stages), max_norm(y0)), jnp.asarray(True))
    return final[2:]
