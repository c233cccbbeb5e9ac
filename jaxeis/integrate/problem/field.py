"""The user's right-hand side: checked, traced once, and separated from its values."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime import mesh
from ...runtime.arrays import Array, Mask, Tree, all_finite, chosen, merged, same_structure
from ...runtime.tracing import Traced, equations, trace

VectorField = Callable[[Array, Tree, Any], Tree]

_LIST_ADVICE = "A list or tuple is a pytree. If y0 is meant as an array, write `y0 = jnp.array([...])`."


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Field:
    """`f(t, y, args)` as a function of `(t, y)`. Its leaves are `args` and the values that `f` closed over."""

    function: Traced
    args: list[Array]
    axes: mesh.Axes = field(metadata={"static": True})
    """Inside `shard_map`: the mesh axes that the state varies over."""
    coupled: mesh.Axes = field(metadata={"static": True})
    """The named axes that `f` communicates over. Along these, the solves share one clock."""
    modes: str = field(default="", metadata={"static": True})
    """The derivatives that `f` has in the state: "both", "reverse" (it holds a `custom_vjp`), or "none"."""

    def __call__(self, t: Array, y: Tree) -> Tree:
        return self.function(self.clock(t), mesh.vary(y, self.axes), self.args)

    @property
    def names(self) -> mesh.Axes:
        """The named axes that `f` uses."""
        return self.coupled | self.function.names

    def transposed(self) -> "Field":
        """With the transpose of its reverse derivative as its forward one."""
        return replace(self, function=self.function.transposed())

    def clock(self, times: Tree) -> Tree:
        """`times`, typed as varying between the devices that solve different problems."""
        return mesh.vary(times, self.axes - self.coupled)

    def total(self, value: Array) -> Array:
        """The sum of `value` over the solves that share the clock."""
        return jax.lax.psum(mesh.vary(value, self.coupled), tuple(self.coupled)) if self.coupled else value

    def not_finite(self, tree: Tree) -> Array:
        """Whether `tree` holds NaN or inf, in any of the solves that share the clock."""
        return self.total(jnp.logical_not(all_finite(tree)).astype(jnp.int32)) > 0

    def largest(self, value: Array) -> Array:
        return jax.lax.pmax(mesh.vary(value, self.coupled), tuple(self.coupled)) if self.coupled else value


def derivatives(f: Field, y: Tree, parameters: Mask | None = None) -> str:
    """As `Field.modes`, in the state and in the leaves marked in `parameters`."""
    names = {x.primitive.name for x in equations(f.function.program.jaxpr)}
    if not any(word in name for name in names for word in ("custom_", "call", "ffi")):
        return "both"
    leaves, structure = jax.tree.flatten(f)
    wrt = parameters or [False] * len(leaves)

    def push(leaves: list[Array], y: Tree) -> Tree:
        moving = (chosen(leaves, wrt), y)
        return jax.jvp(lambda xs, y: jax.tree.unflatten(structure, merged(leaves, wrt, xs))(0.0, y), moving, moving)

    try:
        tangent = jax.make_jaxpr(push)(leaves, y)
    except Exception:  # A rule can refuse with any kind of error.
        return "none"
    return "reverse" if any(x.primitive.name == "custom_lin" for x in equations(tangent.jaxpr)) else "both"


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
        if isinstance(leaf, jax.Array) and leaf.dtype == jnp.result_type(float) and not leaf.weak_type:
            return leaf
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
        cure = "They must match."
        if isinstance(value, list | tuple) and hasattr(y0, "shape"):
            cure = "A list is a pytree, not an array: write `return jnp.array([...])`."
        elif type(y0) in (list, tuple):
            cure = f"They must match. {_LIST_ADVICE}"
        raise ValueError(f"{source} returned the structure {found}, but y0 has the structure {wanted}. {cure}")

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
        return (
            leaf
            if isinstance(leaf, jax.Array) and jax.typeof(leaf) == jax.typeof(state)
            else jnp.asarray(leaf).astype(state.dtype)
        )

    return jax.tree_util.tree_map_with_path(convert, value, y0)


def check_signature(function: Any, name: str, parameters: str) -> None:
    """Raise unless `function` can be called with these comma-separated positional `parameters`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function {name}({parameters}), not a {type(function).__name__}.")
    code = function.__code__ if isinstance(function, FunctionType) else None
    if code and code.co_argcount == parameters.count(",") + 1 and not code.co_kwonlyargcount:
        return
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


def trace_with(
    function: Callable[..., Tree], args: Any, inputs: Tree, axes: mesh.Axes = frozenset()
) -> tuple[Traced, list[Array]]:
    """Trace `function(*inputs, args)`. The result takes the list of traced `args` that comes with it.

    Floats are traced, so that other values need no new compilation. Integers, strings and the like reach
    `function` as they are, and so do the floats in an Equinox module, and all values if it turns out to need them.
    """
    leaves, structure = jax.tree.flatten(args)

    def attempt(dynamic: list[bool]) -> tuple[Traced, list[Array]]:
        def call(*given: Tree) -> Tree:
            return function(*given[:-1], jax.tree.unflatten(structure, merged(leaves, dynamic, given[-1])))

        # Made to vary out here, a parameter that devices share has its gradient summed once, not each step.
        values = mesh.vary(chosen(leaves, dynamic), axes)
        traced = trace(call, *inputs, values)
        return mesh.vary_captured(traced, axes) if axes else traced, values

    module = getattr(sys.modules.get("equinox"), "Module", ())
    parts = jax.tree.leaves(args, is_leaf=lambda x: isinstance(x, module))
    dynamic = [_is_traceable(leaf, not isinstance(part, module)) for part in parts for leaf in jax.tree.leaves(part)]
    try:
        return attempt(dynamic)
    except Exception:  # Code that wants a plain value can say so with any kind of error.
        if not any(dynamic):
            raise
    return attempt([False] * len(leaves))


def trace_field(f: VectorField, y0: Tree, args: Any, others: Tree = ()) -> Field:
    """Trace `f` for states like `y0`. `others` are any other values that the solve depends on."""
    check_signature(f, "f", "t, y, args")

    def attempt(axes: mesh.Axes, coupled: mesh.Axes) -> Field:
        def slope(t: Array, y: Tree, args: Any) -> Tree:
            try:
                value = f(t, y, args)
            except (TypeError, AttributeError) as error:
                if isinstance(y, list | tuple) and any(x in str(error) for x in (type(y).__name__, "sequence")):
                    raise TypeError(f"f failed: {error}\n{_LIST_ADVICE}") from error
                raise
            return mesh.vary(like_state(value, y0, "f"), axes)

        # The time is weakly typed, so that it has full precision and yet promotes no float32 state.
        inputs = (mesh.vary(0.0, axes - coupled), mesh.vary(y0, axes))
        return Field(*trace_with(slope, args, inputs, axes - coupled), axes, coupled)

    plain = attempt(frozenset(), frozenset())
    jaxpr = plain.function.program.jaxpr
    axes = mesh.varying_axes([y0, others, [var.aval for var in jaxpr.outvars]])
    coupled = mesh.coupled_axes(jaxpr) & (axes | plain.function.names)
    found = attempt(axes, coupled) if axes else plain
    return replace(found, coupled=coupled, modes=derivatives(found, mesh.vary(y0, axes)))


def _is_traceable(leaf: Any, floats: bool) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "fc"
    return isinstance(leaf, jax.Array) or floats and isinstance(leaf, float | complex)
