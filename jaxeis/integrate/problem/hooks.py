"""The user's functions besides `f`: conditions, updates, `on_jump` and `save`. Each is checked and traced once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, Tree
from ...runtime.tracing import Traced
from .field import Field, check_signature, like_state, trace_with


class Hook(NamedTuple):
    """`function(x, y, args)` as a function of `(x, y)`, where `x` is a time or an index."""

    function: Traced
    args: list[Array]

    def __call__(self, field: Field, x: Array, y: Tree) -> Tree:
        return self.function(field.clock(x), mesh.vary(y, field.axes), self.args)


class Hooks:
    """Makes hooks for states like `y0`."""

    def __init__(self, field: Field, y0: Tree, args: Any) -> None:
        self.field, self.y0, self.args = field, y0, args

    def _trace(self, function: Any, name: str, check: Callable[[Any], Tree], first: str = "t") -> Hook:
        check_signature(function, name, f"{first}, y, args")
        field, x = self.field, 0.0 if first == "t" else jnp.int32(0)
        inputs = (field.clock(x), mesh.vary(self.y0, field.axes))
        return Hook(*trace_with(lambda *xs: check(function(*xs)), self.args, inputs, field.axes - field.coupled))

    def state(self, function: Any, name: str, first: str = "t") -> Hook:
        return self._trace(function, name, lambda y: mesh.vary(like_state(y, self.y0, name), self.field.axes), first)

    def condition(self, function: Any, name: str) -> Hook:
        def check(value: Any) -> Array:
            numeric = isinstance(value, int | float) or hasattr(value, "dtype")
            kind = jax.typeof(value) if numeric else None
            if (
                kind is None
                or kind.shape
                or not any(jnp.issubdtype(kind.dtype, x) for x in (jnp.floating, jnp.integer))
            ):
                raise TypeError(
                    f"{name} returned {kind or type(value).__name__}, but a condition must be a real scalar that "
                    "crosses zero. For `y[0] < 1` write `y[0] - 1`, and give each condition its own Event."
                )
            return self.field.clock(jnp.asarray(value, float))

        return self._trace(function, name, check)

    def output(self, function: Any) -> Hook:
        return self._trace(function, "save", lambda value: jax.tree.map(jnp.asarray, value))
