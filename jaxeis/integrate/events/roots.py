"""The time of an event, and its derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, select
from ...runtime.lanes import any_lane
from ...runtime.mesh import while_loop
from ...runtime.tracing import equations
from .watch import Conditions, Watch

_TRUSTED = 10
"""After this many secant steps, every other one is a bisection, which cannot be led astray."""


def locate(conditions: Conditions, watch: Watch, live: Array) -> Array:
    """The first distance in the bracket at which an event has happened, to the last bits.

    By Anderson and Björck's form of the rule of false position.
    """

    def margin(distance: Array) -> Array:
        return jnp.where(watch.due & (watch.side != 0), watch.side * conditions(distance), jnp.inf).min()

    low, high = watch.bracket[0], watch.bracket[1]
    info = jnp.finfo(high.dtype)
    least = info.eps * (high - low)

    def is_open(carry: Tree) -> Array:
        count, (low, _), (high, _), _ = carry
        return live & (high - low > 2 * jnp.maximum(info.eps * high, least)) & (count < _TRUSTED + 2 * info.nmant + 8)

    def narrow(carry: Tree) -> Tree:
        count, (low, above), (high, below), last_happened = carry
        secant = (above > 0) & (above < jnp.inf) & (below <= 0) & ((count < _TRUSTED) | (count % 2 == 0))
        share = jnp.where(secant, above / jnp.where(secant, above - below, 1), 0.5)
        # A point that would fall on an end goes just inside it, so that the other end closes in too.
        inside = jnp.maximum(info.eps * high, least)
        point = jnp.clip(low + share * (high - low), low + inside, high - inside)
        happened = (value := margin(point)) <= 0
        replaced = jnp.where(happened, below, above)
        factor = 1 - value / jnp.where((replaced != 0) & (value < jnp.inf), replaced, 1)
        factor = jnp.where((happened == last_happened) & (count > 0), jnp.where(factor > 0, factor, 0.5), 1)
        ends = select(happened, ((low, above * factor), (point, value)), ((point, value), (high, below * factor)))
        return select(is_open(carry), (count + 1, *ends, happened), carry)

    above, below = jax.vmap(margin)(watch.bracket)
    first = (jnp.int32(0), (low, above), (high, below), jnp.bool_(False))
    return while_loop(lambda carry: any_lane(is_open(carry)), narrow, first)[2][0]


def with_root_derivative(condition: Callable[[Array], Array], root: Array, usable: Array) -> Array:
    """`root`, with the derivatives of every order that the implicit function theorem gives; none unless `usable`."""
    root = jax.lax.stop_gradient(root)
    closed = jax.make_jaxpr(condition)(root)
    forward = not any(x.primitive.name.startswith("custom_vjp") for x in equations(closed.jaxpr))

    def value(x: Array, captured: list[Array]) -> Array:
        return jax.core.eval_jaxpr(closed.jaxpr, captured, x)[0]

    @jax.custom_jvp
    def solved(root: Array, usable: Array, captured: list[Array]) -> Array:
        return root

    @solved.defjvp
    def _(primals: Tree, tangents: Tree) -> tuple[Array, Array]:
        x, (_, usable, captured) = solved(*primals), primals
        rate = (
            jax.jvp(lambda x: value(x, captured), (x,), (jnp.ones_like(x),))[1]
            if forward
            else jax.grad(value)(x, captured)
        )
        change, usable = jax.jvp(lambda xs: value(x, xs), (captured,), (tangents[2],))[1], usable & (rate != 0)
        return x, change * jnp.where(usable, -1 / jnp.where(usable, rate, 1), 0)

    return solved(root, usable, list(closed.consts))
