"""Loops on a device mesh, where a value's type says how it is sharded, or which axes it varies over."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax.extend.core import Jaxpr, Literal
from jax.sharding import PartitionSpec as P
from jax.sharding import reshard

from .arrays import Array, Tree, take
from .tracing import Program, equations

Axes = frozenset[Any]

_COLLECTIVES = ("ppermute", "psum", "pmax", "pmin", "all_gather", "all_to_all", "reduce_scatter")


def varying_axes(tree: Tree) -> Axes:
    """The mesh axes over which any leaf varies. Leaves are values or their types."""
    types = (leaf if hasattr(leaf, "manual_axis_type") else jax.typeof(leaf) for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(getattr(kind.manual_axis_type, "varying", ()) for kind in types))


def vary(tree: Tree, axes: Axes) -> Tree:
    """Mark every leaf as varying over `axes`."""
    if not axes:
        return tree
    return jax.tree.map(lambda x: jax.lax.pcast(x, tuple(axes - varying_axes(x)), to="varying"), tree)


def mesh_of(tree: Tree) -> AbstractContextManager[Any]:
    """A context with the mesh that these values are explicitly sharded on, where the caller has set none."""
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(tree):
            if isinstance(leaf, jax.Array) and (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return nullcontext()


def lane_axes(value: Array, dim: int) -> Any:
    """The mesh axes that dimension `dim` of `value` is explicitly sharded over, or None."""
    return jax.typeof(value).sharding.spec[dim]


def shard_lanes(tree: Tree, axes: Any) -> Tree:
    """Shard the leading dimension of every leaf over `axes`, if there are any."""
    return tree if axes is None else jax.tree.map(lambda x: reshard(x, P(axes, *jax.typeof(x).sharding.spec[1:])), tree)


def coupled_axes(jaxpr: Jaxpr) -> Axes:
    """The mesh axes over which a program communicates."""
    found: set[Any] = set()
    for equation in equations(jaxpr):
        if equation.primitive.name.startswith(_COLLECTIVES):
            names = equation.params.get("axis_name", equation.params.get("axes"))
            found.update(names if isinstance(names, tuple) else [names])
    return frozenset(found & set(jax.sharding.get_abstract_mesh().manual_axes))


def settle(body: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """Let each leaf of a loop's carry vary over all the axes that `body` will make it vary over."""
    if jax.sharding.get_abstract_mesh().explicit_axes:  # A constant belongs to no mesh, so vmap could not shard it.
        carry = jax.tree.map(lambda x: reshard(x, P()) if jax.typeof(x).sharding.mesh.empty else x, carry)
    while jax.sharding.get_abstract_mesh().manual_axes:
        leaves, structure = jax.tree.flatten(carry)
        wanted = [varying_axes(aval) for aval in jax.make_jaxpr(lambda c: body(c))(carry).out_avals]
        if all(axes <= varying_axes(leaf) for axes, leaf in zip(wanted, leaves)):
            break
        carry = jax.tree.unflatten(structure, map(vary, leaves, wanted))
    return carry


def while_loop(condition: Callable[[Tree], Any], body: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`jax.lax.while_loop`, with a carry that passes the check on varying axes."""
    return jax.lax.while_loop(condition, body, settle(body, carry))


def scan(body: Callable[[Tree, Tree], tuple[Tree, Tree]], carry: Tree, xs: Tree, length: int | None = None) -> Tree:
    """`jax.lax.scan`, with a carry that passes the check on varying axes."""
    return jax.lax.scan(body, settle(lambda carry: body(carry, take(xs, 0))[0], carry), xs, length)


def vary_captured(program: Program, captured: list[Array], axes: Axes) -> tuple[Program, list[Array]]:
    """Move a program's casts of its closed-over values to `axes` out of it, where they are made once.

    Such a cast is a sum over devices in reverse mode, which would otherwise be made at every call.
    """
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.constvars, captured))
    inner = []
    for equation in jaxpr.eqns:
        known = all(isinstance(var, Literal) or var in values for var in equation.invars)
        if known and not equation.effects and not varying_axes([var.aval for var in equation.invars]) & axes:
            part = jaxpr.replace(constvars=list(values), invars=[], outvars=equation.outvars, eqns=[equation])
            values.update(zip(equation.outvars, jax.core.eval_jaxpr(part, list(values.values()))))
        else:
            inner.append(equation)
    rest = jaxpr.replace(constvars=list(values), eqns=inner)
    return Program(rest, (None,) * len(values), program.out_tree), list(values.values())
