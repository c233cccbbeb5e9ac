"""A Python function, traced once, and split into a program and the values that it closed over."""

import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial
from types import MethodType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from .arrays import Array, Tree


@dataclass(frozen=True)
class Program:
    """A static argument for `jax.jit`. Two are equal if they come from the same objects, and still read the same."""

    key: Hashable
    jaxpr: Jaxpr = field(compare=False, repr=False)
    out_tree: Any = field(compare=False, repr=False)
    copied: tuple[bool, ...] = ()
    """The captured values that stand for references, of which each call makes its own."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A traced function, as a pytree that can be called."""

    captured: list[Array]
    program: Program = field(metadata={"static": True})

    def __call__(self, *args: Tree) -> Tree:
        program, captured = self.program, self.captured
        if any(program.copied):
            captured = [jax.new_ref(x) if copied else x for x, copied in zip(captured, program.copied)]
        return program.out_tree.unflatten(jax.core.eval_jaxpr(program.jaxpr, [], *captured, *jax.tree.leaves(args)))

    @property
    def names(self) -> frozenset[Any]:
        """The named axes that it uses."""
        effects: Any = self.program.jaxpr.effects
        return frozenset(effect.name for effect in effects if _is_axis(effect))

    @property
    def has_effects(self) -> bool:
        return not all(map(_is_axis, self.program.jaxpr.effects))

    def quiet(self) -> "Traced":
        """The function without its prints and checks, and with its references as they are now."""
        copied = tuple(isinstance(jax.typeof(x), jax.ref.AbstractRef) for x in self.captured)
        captured = [x[...] if flag else x for x, flag in zip(self.captured, copied)]
        return Traced(
            captured, Program((self.program, "quiet"), _quiet(self.program.jaxpr), self.program.out_tree, copied)
        )


def trace(function: Callable[..., Tree], *args: Tree, source: Tree) -> Traced:
    """Trace `function(*args)`. `source` holds the user's objects that it stands for."""
    # A new lambda each time: JAX would otherwise reuse a trace of `function` with stale closure values.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    jaxpr = closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])
    inner = [
        x for eqn in equations(jaxpr) for value in jax.tree.leaves(eqn.params) for x in getattr(value, "consts", ())
    ]
    values = tuple(id(x) if isinstance(x, jax.Array) else np.asarray(x).tobytes() for x in inner)
    return Traced(
        list(closed.consts), Program((_identity(source), str(jaxpr), values), jaxpr, jax.tree.structure(shapes))
    )


def _is_axis(effect: Any) -> bool:
    return hasattr(effect, "name") and not hasattr(effect, "input")


def _identity(source: Any) -> Hashable:
    """What is not an array, by value or else by identity. It keeps no function alive."""
    if isinstance(source, partial):
        return _identity((source.func, source.args, source.keywords))
    if isinstance(source, MethodType):
        return _identity((source.__func__, source.__self__))
    if hasattr(source, "dtype") and hasattr(source, "shape"):
        return None
    leaves, structure = jax.tree.flatten(source, is_leaf=lambda x: x is not source)
    if leaves != [] and leaves[0] is source:
        try:
            by_value = isinstance(source, Hashable) and type(source).__eq__ is not object.__eq__
            return (hash(source), source) if by_value else weakref.ref(source)
        except TypeError:
            return id(source)
    return structure, *map(_identity, leaves)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those inside loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _quiet(jaxpr: Jaxpr) -> Jaxpr:
    dropped = {x for eqn in equations(jaxpr) if not eqn.outvars for x in eqn.effects if not hasattr(x, "input")}

    def prune(value: Any) -> Any:
        if isinstance(value, tuple) and not hasattr(value, "_fields"):
            return tuple(map(prune, value))
        if not isinstance(value, Jaxpr):
            return value.map_jaxpr(prune) if isinstance(value, ClosedJaxpr) else value
        kept = [eqn for eqn in value.eqns if eqn.outvars or not eqn.effects or eqn.effects - dropped]
        kept = [x.replace(params={k: prune(v) for k, v in x.params.items()}, effects=x.effects - dropped) for x in kept]
        return value.replace(eqns=kept, effects=value.effects - dropped)

    return prune(jaxpr)
