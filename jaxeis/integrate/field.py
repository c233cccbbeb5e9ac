"""The user's right-hand side: checked, traced once, and separated from its values."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import mesh
from ..runtime.arrays import Array, Tree, same_structure
from ..runtime.routine import chosen, merged
from ..runtime.tracing import Program, trace

VectorField = Callable[[Array, Tree, Any], Tree]

_NEEDS_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Field:
    """`f(t, y, args)` as a function of `(t, y)`. Its leaves are `args` and the values that `f` closed over."""

    captured: list[Array]
    args: list[Array]
    program: Program = field(metadata={"static": True})
    axes: mesh.Axes = field(metadata={"static": True})
    """Inside `shard_map`: the mesh axes that the state varies over."""
    coupled: mesh.Axes = field(metadata={"static": True})
    """Those of them that `f` communicates over. Along these, the devices share one state and one clock."""

    def __call__(self, t: Array, y: Tree) -> Tree:
        return self.program(self.captured, self.clock(t), mesh.vary(y, self.axes), self.args)

    def clock(self, times: Tree) -> Tree:
        """`times`, typed as varying between the devices that solve different problems."""
        return mesh.vary(times, self.axes - self.coupled)

    def total(self, value: Array) -> Array:
        """The sum of `value` over the devices that share the state."""
        return jax.lax.psum(mesh.vary(value, self.coupled), tuple(self.coupled)) if self.coupled else value


def as_state(y0: Tree, name: str = "y0") -> Tree:
    """Every leaf as a real or complex array. Integers become floats, and nothing else changes its dtype."""

    def convert(path: Any, leaf: Any) -> Array:
        if isinstance(leaf, int):
            leaf = float(leaf)
        if not (isinstance(leaf, float | complex) or _is_numeric(leaf)):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}. The state must be a pytree "
                "of real or complex arrays or numbers; pass anything else in args."
            )
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float))

    if not jax.tree.leaves(y0):
        raise ValueError(f"{name} holds no arrays. Give the initial state as an array or a pytree of them.")
    return jax.tree_util.tree_map_with_path(convert, y0)


def _is_numeric(leaf: Any) -> bool:
    kinds = (jnp.number, jnp.bool_)
    return hasattr(leaf, "dtype") and any(jax.dtypes.issubdtype(leaf.dtype, kind) for kind in kinds)


def like_state(value: Tree, y0: Tree, source: str) -> Tree:
    """`value` in the dtypes of `y0`, or an error that says how what `source` returned differs from it."""
    if not same_structure(value, y0):
        found, wanted = jax.tree.structure(value), jax.tree.structure(y0)
        raise ValueError(
            f"{source} returned the structure {found}, but y0 has the structure {wanted}. They must match: "
            "for an array y0 return one array (jnp.stack), and note that a list is a pytree, not an array."
        )

    def convert(path: Any, leaf: Any, state: Array) -> Array:
        place = jax.tree_util.keystr(path)
        if not (isinstance(leaf, int | float | complex) or _is_numeric(leaf)):
            raise TypeError(f"{source} returned a {type(leaf).__name__} for y0{place}, not an array.")
        if jnp.shape(leaf) != state.shape:
            raise ValueError(
                f"{source} returned shape {jnp.shape(leaf)}, but y0{place} has shape {state.shape}. They must match."
            )
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(state):
            raise TypeError(f"{source} returned complex values, but y0{place} is real. Make y0 complex: y0 + 0j.")
        return jnp.asarray(leaf).astype(state.dtype)

    return jax.tree_util.tree_map_with_path(convert, value, y0)


def check_signature(function: Any, name: str, parameters: str) -> None:
    """Raise unless `function` can be called with these comma-separated positional `parameters`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function {name}({parameters}), not a {type(function).__name__}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*parameters.split(","))
    except TypeError:
        raise TypeError(
            f"{name} must take ({parameters}), but it takes {signature}. "
            f"Wrap it, as in `lambda {parameters}: ...`, even if it uses only some of them."
        ) from None


def trace_field(f: VectorField, y0: Tree, args: Any, times: Tree = ()) -> Field:
    """Trace `f` for states like `y0`. `times` are any other values that the solve depends on."""
    check_signature(f, "f", "t, y, args")
    leaves, structure = jax.tree.flatten(args)

    def attempt(dynamic: list[bool], axes: mesh.Axes, coupled: mesh.Axes) -> Field:
        def function(t: Array, y: Tree, values: list[Array]) -> Tree:
            slope = f(t, y, jax.tree.unflatten(structure, merged(leaves, dynamic, values)))
            return mesh.vary(like_state(slope, y0, "f"), axes)

        # Made to vary out here, a parameter that devices share has its gradient summed once, not each step.
        values = mesh.vary(chosen(leaves, dynamic), axes - coupled)
        # The time is weakly typed, so that it has full precision and yet promotes no float32 state.
        time = mesh.vary(0.0, axes - coupled)
        program, captured = trace(function, time, mesh.vary(y0, axes), values, capture=lambda _: True)
        if axes - coupled:
            program, captured = mesh.vary_captured(program, captured, axes - coupled)
        return Field(captured, values, program, axes, coupled)

    # Floats are traced, so that other values need no new compilation. Integers, strings and the like
    # reach f as they are, and so does everything if f turns out to need the values.
    dynamic = [isinstance(leaf, jax.Array) or _is_inexact(leaf) for leaf in leaves]
    nowhere: mesh.Axes = frozenset()
    try:
        result = attempt(dynamic, nowhere, nowhere)
    except _NEEDS_VALUES:
        dynamic = [False] * len(leaves)
        result = attempt(dynamic, nowhere, nowhere)
    axes = mesh.varying_axes([y0, times, result.program.out_avals])
    return attempt(dynamic, axes, axes & mesh.coupled_axes(result.program.jaxpr)) if axes else result


def _is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "fc"
