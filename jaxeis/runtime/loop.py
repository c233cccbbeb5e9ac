"""Loops that write records as they go: one of fixed length, and a differentiable `while`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal

from . import mesh
from .arrays import Array, Tree, get, is_traced, put, repeated, zeros_like
from .reversal import any_lane, walk_backward
from .routine import (
    Arrays,
    Dims,
    Mask,
    Routine,
    chosen,
    closed_program,
    is_inexact,
    merged,
    pushforward,
    with_pullback,
)
from .tracing import trace

_CHECKPOINT_BYTES = 2**24
FEWEST_CHECKPOINTS, MOST_CHECKPOINTS = 16, 512


class Outcome(NamedTuple):
    """What one pass through a loop's body gives."""

    carry: Tree
    running: Array
    """Whether another pass is needed."""
    moved: Array
    """Whether this pass changed anything that has a derivative."""
    row: Array
    """Where `record` is kept. A row is written at most once; the number of rows means nowhere."""
    record: Tree


def _blank(record: Tree, rows: int) -> Tree:
    return repeated(zeros_like(record), rows + 1)


def _kept(buffers: Tree) -> Tree:
    return jax.tree.map(lambda buffer: buffer[:-1], buffers)


def repeat(body: Callable[[Tree], Outcome], carry: Tree, count: int, template: Tree, rows: int) -> Tree:
    """Run `body` `count` times in one scan. Returns the carry, and `rows` records like `template`.

    `count` may be traced, but then there is no reverse mode.
    """

    def scanned(state: Tree, _: None) -> Tree:
        outcome = body(state[0])
        return (outcome.carry, put(state[1], outcome.row, outcome.record)), None

    state = (carry, _blank(template, rows))
    if is_traced(count):
        carry, buffers = jax.lax.fori_loop(0, count, lambda _, state: scanned(state, None)[0], state)
    else:
        carry, buffers = mesh.scan(scanned, state, None, count)[0]
    return carry, _kept(buffers)


def repeat_while(
    body: Callable[[Tree, Array, Array], Outcome],
    carry: Tree,
    running: Array,
    template: Tree = None,
    rows: int = 0,
    checkpoints: int = MOST_CHECKPOINTS,
) -> Tree:
    """Run `body(carry, live, replay)` until it says stop. Returns the carry and the records.

    It has forward and reverse derivatives, whose cost follows the passes made. Reverse mode keeps at
    most `checkpoints` copies of the carry.

    Under `vmap` all lanes make every pass. With `live` false the body must leave the carry as it is,
    write no row, and compute only harmless values. `replay` is true when reverse mode repeats a pass;
    `live` then says whether that pass moved, and the body must do as it did.
    """
    structure = jax.tree.structure(carry)

    def flat_body(state: Arrays, replay: Array) -> Tree:
        out = body(jax.tree.unflatten(structure, state[2:]), state[0], replay)
        flags = mesh.vary([out.running, out.moved], mesh.varying_axes([out.running, out.moved]))
        return [*flags, *jax.tree.leaves(out.carry)], out.row, jax.tree.leaves(out.record)

    state = [jnp.asarray(x) for x in (running, jnp.zeros_like(running), *jax.tree.leaves(carry))]
    state = [x.astype(x.dtype) for x in state]  # Strongly typed, as the body returns them.
    state = mesh.settle(lambda state: flat_body(state, False)[0], state)
    program, captured = trace(flat_body, state, jnp.asarray(False))
    loop = _Loop(program, put, get, len(captured), len(state), checkpoints)
    blank = jax.tree.leaves(_blank(template, rows))
    record_types = program.out_avals[len(state) + 1 :]
    blank = [mesh.vary(buffer, mesh.varying_axes(kind)) for buffer, kind in zip(blank, record_types)]
    outputs = loop.apply([*captured, *state, *jax.lax.stop_gradient(blank)])
    records = jax.tree.unflatten(jax.tree.structure(template), outputs[len(state) :])
    return jax.tree.unflatten(structure, outputs[2 : len(state)]), _kept(records)


@dataclass(frozen=True, eq=False)
class _Loop:
    """A `while` over flat lists. Its arguments are constants, then the state, then blank buffers.

    The state starts with the flags `running` and `moved`.
    """

    step: Callable[[Arrays, Arrays, Array], Tree]
    write: Callable[[Arrays, Array, Arrays], Arrays]
    read: Callable[[Arrays, Array], Arrays]
    constants: int
    leaves: int
    checkpoints: int

    def split(self, args: Any) -> tuple[list[Any], list[Any], list[Any]]:
        end = self.constants + self.leaves
        return list(args[: self.constants]), list(args[self.constants : end]), list(args[end:])

    def apply(self, args: Arrays) -> list[Array]:
        return _LoopRoutine(self, args)(args)

    def run(self, args: Arrays) -> Arrays:
        constants, state, buffers = self.split(args)

        def body(carry: Tree) -> Tree:
            state, row, record = self.step(constants, carry[0], False)
            return state, self.write(carry[1], row, record)

        state, buffers = jax.lax.while_loop(lambda carry: any_lane(carry[0][0]), body, (state, buffers))
        return [*state, *buffers]

    def gradient(self, args: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        constants, first, buffers = self.split([jnp.asarray(x) for x in args])
        constants_wrt, state_wrt, _ = self.split(wrt)
        smooth, smooth_rows = [is_inexact(x) for x in first], [is_inexact(x) for x in buffers]
        rows_bar = list(cotangents[sum(smooth) :])

        def undo(state: Arrays, carry: Tree) -> Tree:
            moved, state_bar, constants_bar = carry

            def replay(moving: Arrays, values: Arrays) -> Tree:
                before = merged([moved, *state[1:]], smooth, values)
                after, row, record = self.step(merged(constants, constants_wrt, moving), before, True)
                return (chosen(after, smooth), chosen(record, smooth_rows)), row

            _, pull, row = jax.vjp(replay, chosen(constants, constants_wrt), chosen(state, smooth), has_aux=True)
            gained, state_bar = pull((state_bar, self.read(rows_bar, row)))
            return state[1], state_bar, [total + x for total, x in zip(constants_bar, gained)]

        size = sum(prod(x.shape) * x.dtype.itemsize for x in first)
        _, state_bar, constants_bar = walk_backward(
            lambda state: self.step(constants, state, False)[0],
            lambda state: any_lane(state[0]),
            undo,
            first,
            (first[1], list(cotangents[: sum(smooth)]), [*map(jnp.zeros_like, chosen(constants, constants_wrt))]),
            min(self.checkpoints, max(FEWEST_CHECKPOINTS, _CHECKPOINT_BYTES // size)),
        )
        return [*constants_bar, *chosen(state_bar, chosen(state_wrt, smooth))]


class _LoopRoutine(Routine):
    """Second derivatives in reverse mode come from forward mode, as a Hessian is symmetric."""

    def __init__(self, loop: _Loop, args: Arrays) -> None:
        super().__init__(closed_program(loop.run, args))
        self.loop = loop

    def pushforward(self, args: Arrays, wrt: Mask, tangents: Arrays) -> Arrays:
        count = len(args)

        def rule(operands: Arrays, wanted: Mask, cotangents: Arrays) -> Arrays:
            args, tangents = operands[:count], operands[count:]
            through_args = self._curvature(args, wanted[:count], cotangents, wrt, tangents)
            return [*through_args, *chosen(self.pullback(args, wrt, cotangents), wanted[count:])]

        return with_pullback(lambda xs: pushforward(self.run, xs[:count], wrt, xs[count:]), rule, [*args, *tangents])

    def pullback(self, args: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        count = len(args)

        def rule(operands: Arrays, wanted: Mask, tangents: Arrays) -> Arrays:
            args, cotangents = operands[:count], operands[count:]
            through_args = self._curvature(args, wanted[:count], cotangents, wrt, tangents)
            return [*through_args, *chosen(self.pushforward(args, wrt, tangents), wanted[count:])]

        return with_pullback(lambda xs: self.loop.gradient(xs[:count], wrt, xs[count:]), rule, [*args, *cotangents])

    def _curvature(self, args: Arrays, wanted: Mask, cotangents: Arrays, wrt: Mask, tangents: Arrays) -> Arrays:
        return pushforward(partial(self.loop.gradient, wrt=wanted, cotangents=cotangents), args, wrt, tangents)

    def batch(self, args: Arrays, dims: Dims) -> tuple[Arrays, Dims]:
        # A loop over the mapped body, not a map of the loop: in reverse mode, a constant that the
        # lanes share then gets one gradient, not one for each lane.
        loop = self.loop
        constants, state, _ = loop.split(args)
        constants_dims, state_dims, buffer_dims = loop.split(dims)
        lane = [_one_lane(x, dim) for x, dim in zip([*constants, *state], dims)]
        body = closed_program(lambda xs: loop.step(*loop.split(xs[:-1])[:2], xs[-1]), [*lane, False]).jaxpr
        mapped = [dim is not None for dim in state_dims]
        while True:
            reached = _reached(body, [*(dim is not None for dim in constants_dims), *mapped, False])
            grown = [a or b for a, b in zip(mapped, reached)]
            grown[0] = grown[1] = grown[0] or grown[1]
            if grown == mapped:
                break
            mapped = grown

        state_axes = [0 if flag else None for flag in mapped]
        row_axis = 0 if reached[loop.leaves] else None
        size, lanes = next((x.shape[dim], mesh.lane_axes(x, dim)) for x, dim in zip(args, dims) if dim is not None)
        axes = [*(None if dim is None else 0 for dim in constants_dims), *state_axes, *[0] * len(buffer_dims)]

        def over(function: Callable[..., Tree], in_axes: Any, out_axes: Any = 0) -> Callable[..., Tree]:
            def sharded(axis: int | None, tree: Tree) -> Tree:
                return tree if axis is None else mesh.shard_lanes(tree, lanes)

            mapped = jax.vmap(function, in_axes, out_axes, axis_size=size)
            return lambda *xs: jax.tree.map(sharded, out_axes, mapped(*xs), is_leaf=lambda axis: axis is None)

        batched = replace(
            loop,
            step=over(loop.step, (axes[: loop.constants], state_axes, None), (state_axes, row_axis, 0)),
            write=over(loop.write, (0, row_axis, 0)) if buffer_dims else put,
            read=over(loop.read, (0, row_axis)) if buffer_dims else get,
        )
        return batched.apply(over(lambda xs: xs, (list(dims),), axes)(list(args))), axes[loop.constants :]


def _one_lane(value: Array, dim: int | None) -> Array:
    """Something of the type that one lane of `value` has."""
    if dim is None:
        return value
    kinds = []
    jax.vmap(lambda x: kinds.append(jax.typeof(x)), dim)(value)
    return kinds[0]


def _reached(jaxpr: Jaxpr, sources: list[bool]) -> list[bool]:
    """Which outputs may depend on the inputs marked in `sources`."""
    found = set(chosen(jaxpr.invars, sources))

    def depends(var: Any) -> bool:
        return not isinstance(var, Literal) and var in found

    for equation in jaxpr.eqns:
        if any(map(depends, equation.invars)):
            found.update(equation.outvars)
    return [depends(var) for var in jaxpr.outvars]
