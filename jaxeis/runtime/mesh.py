"""Loops on a device mesh, where a value's type says how it is sharded, or which axes it varies over."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
from jax.extend.core import Jaxpr, Literal
from jax.sharding import PartitionSpec as P
from jax.sharding import reshard

from .arrays import Tree, take
from .tracing import Traced, equations

Axes = frozenset[Any]

_COLLECTIVES = ("ppermute", "psum", "pmax", "pmin", "all_gather", "all_to_all", "reduce_scatter")


def varying_axes(tree: Tree) -> Axes:
    """The mesh axes over which any leaf varies. Leaves are values or their types."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    types = (leaf if hasattr(leaf, "manual_axis_type") else jax.typeof(leaf) for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(getattr(kind.manual_axis_type, "varying", ()) for kind in types))


def may_be_sharded() -> bool:
    """Whether an array may be spread over devices."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() > 1 and (mesh.empty or not mesh.are_all_axes_manual)


def vary(tree: Tree, axes: Axes) -> Tree:
    """Mark every leaf as varying over `axes`."""
    if not (axes := axes & frozenset(jax.sharding.get_abstract_mesh().manual_axes)):
        return tree
    return jax.tree.map(lambda x: jax.lax.pcast(x, tuple(axes - varying_axes(x)), to="varying"), tree)


@contextmanager
def own_settings(tree: Tree) -> Iterator[None]:
    """For our own code: the usual promotion rules, and the mesh of these values if the caller has set none."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    mesh = next((x for x in meshes if x.explicit_axes), None) if jax.sharding.get_abstract_mesh().empty else None
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):  # noqa: SIM117
        with nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh):
            yield


def coupled_axes(jaxpr: Jaxpr) -> Axes:
    """The named axes, of a mesh or of a `vmap`, over which a program communicates."""
    found: set[Any] = set()
    for equation in equations(jaxpr):
        if equation.primitive.name.startswith(_COLLECTIVES):
            names = equation.params.get("axis_name", equation.params.get("axes"))
            found.update(names if isinstance(names, tuple) else [names])
    return frozenset(name for name in found if not isinstance(name, int))


def on_mesh(tree: Tree) -> Tree:
    """A constant belongs to no mesh, so a `vmap` could not shard it over an explicit one."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(lambda x: reshard(x, P()) if jax.typeof(x).sharding.mesh.empty else x, tree)


def _remembered(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Traced once for each type of argument. Otherwise finding the varying axes would double with every nesting."""
    return jax.jit(lambda *xs: function(*xs), inline=True) if jax.sharding.get_abstract_mesh().manual_axes else function


def settle(body: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """Let each leaf of a loop's carry vary over all the axes that `body` will make it vary over."""
    carry = on_mesh(carry)
    while jax.sharding.get_abstract_mesh().manual_axes:
        leaves, structure = jax.tree.flatten(carry)
        wanted = [varying_axes(aval) for aval in jax.make_jaxpr(lambda c: body(c))(carry).out_avals]
        if all(axes <= varying_axes(leaf) for axes, leaf in zip(wanted, leaves)):
            break
        carry = jax.tree.unflatten(structure, map(vary, leaves, wanted))
    return carry


def while_loop(condition: Callable[[Tree], Any], body: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`jax.lax.while_loop`, with a carry that passes the check on varying axes."""
    body = _remembered(body)
    return jax.lax.while_loop(condition, body, settle(body, carry))


def scan(body: Callable[[Tree, Tree], tuple[Tree, Tree]], carry: Tree, xs: Tree, length: int | None = None) -> Tree:
    """`jax.lax.scan`, with a carry that passes the check on varying axes."""
    body = _remembered(body)
    return jax.lax.scan(body, settle(lambda carry: body(carry, take(xs, 0))[0], carry), xs, length)


def cond(condition: Any, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
    """`jax.lax.cond`, with results that pass the check on varying axes."""
    if isinstance(condition, bool):
        return yes() if condition else no()
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.lax.cond(condition, lambda: on_mesh(yes()), lambda: on_mesh(no()))
    yes, no = _remembered(yes), _remembered(no)
    axes = [varying_axes(pair) for pair in zip(*(jax.make_jaxpr(arm)().out_avals for arm in (yes, no)))]

    def settled(arm: Callable[[], Tree]) -> Tree:
        leaves, structure = jax.tree.flatten(arm())
        return jax.tree.unflatten(structure, map(vary, leaves, axes))

    return jax.lax.cond(condition, lambda: settled(yes), lambda: settled(no))


def remade_cond(condition: Any, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
    """`cond`, for reverse mode, which would else carry the residuals of both arms out of it, half of them zeros."""
    return cond(condition, *(jax.checkpoint(arm, prevent_cse=False) for arm in (yes, no)))


def vary_captured(function: Traced, axes: Axes) -> Traced:
    """Move a function's casts of its closed-over values to `axes` out of it, where they are made once.

    Such a cast is a sum over devices in reverse mode, which would otherwise be made at every call.
    """
    jaxpr, inner = function.program.jaxpr, []
    count = len(function.captured) + len(function.program.tables)
    values, others = dict(zip(jaxpr.invars, function.program.inputs(function.captured))), jaxpr.invars[count:]
    for equation in jaxpr.eqns:
        known = all(isinstance(var, Literal) or var in values for var in equation.invars)
        if known and not equation.effects and not varying_axes([var.aval for var in equation.invars]) & axes:
            part = jaxpr.replace(invars=list(values), outvars=equation.outvars, eqns=[equation])
            values.update(zip(equation.outvars, jax.core.eval_jaxpr(part, [], *values.values())))
        else:
            inner.append(equation)
    rest = jaxpr.replace(invars=[*values, *others], eqns=inner)
    return Traced(list(values.values()), function.program.with_jaxpr(rest))
