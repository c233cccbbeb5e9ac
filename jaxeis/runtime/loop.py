"""A `while` loop with derivatives in both modes, whose cost follows the passes made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from . import reversal
from .arrays import Tree, chosen, merged
from .lanes import Lanes
from .machine import Machine, advance, enter
from .mesh import while_loop
from .routine import Arrays, Mask, Routine, lane_types


@dataclass(frozen=True, eq=False, repr=False)
class Loop(Routine):
    """Runs a `Machine`. Under `vmap` it is one loop, over a machine with lanes.

    A map of the loop would mask the whole carry in each pass, and give a parameter that the lanes share a gradient
    for each lane.
    """

    build: Callable[[Arrays, Lanes, bool], Machine]
    """From the arguments, the lanes, and whether a derivative is being taken."""
    timing: Mask
    """The arguments on which the state's clock and the outlets' marks depend."""
    uniform: Mask
    """The arguments that `build` cannot take with lanes."""
    checkpoints: int
    """The most states that reverse mode keeps."""
    group: int
    """If not zero, lanes are run about this many at a time."""
    names: frozenset[Any] = frozenset()
    check_forward_mode: Callable[[], None] = lambda: None  # type: ignore[assignment]
    lanes: Lanes = Lanes()
    sensitive: bool = False
    types: Sequence[Any] = ()
    saved_types: Sequence[Any] = ()

    def run(self, args: Arrays, inline: bool = False) -> Tree:
        """The machine's result, and each outlet's `(count, rows)`. `inline` gives plain JAX, with no reverse mode."""
        closed, shapes = jax.make_jaxpr(self.sketch, return_shape=True)(args)
        outputs = self.apply(args) if inline else replace(self, types=closed.out_avals)(args)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    def machine(self, args: Arrays) -> Machine:
        return self.build(args, self.lanes, self.sensitive)

    def sketch(self, args: Arrays) -> Tree:
        """Something shaped like the outputs."""
        now, rows = enter(machine := self.machine(args))
        return machine.leave(*now), rows

    def _part(self, lanes: Lanes) -> "Loop":
        return replace(self, lanes=lanes, group=0)

    def apply(self, args: Arrays) -> Arrays:
        if (count := self.lanes.groups(self.group)) > 1:
            own = [True] * len(self.types)
            return self.lanes.in_groups(count, lambda lanes, xs, _: self._part(lanes).apply(xs), args, [], own, [])
        if self.group and self.types and not self.lanes.shape:
            return _as_a_loop(self._part(self.lanes).apply, args, self.types)
        machine = self.machine(args)
        now, rows, _ = advance(machine, *enter(machine))
        return jax.tree.leaves((machine.leave(*now), rows))

    def keep(self, args: Arrays) -> Arrays:
        if not self.saved_types:
            return self.apply(args)
        saved, rows = reversal.record(machine := self.machine(args), self.checkpoints)
        return jax.tree.leaves((machine.leave(*saved.last), rows, saved))

    def pull(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        if (count := self.lanes.groups(self.group)) > 1:
            own = chosen(self.lanes.batched[0], wrt)
            shared = chosen(chosen(args, wrt), [not flag for flag in own])
            return self.lanes.in_groups(
                count, lambda lanes, xs, bars: self._part(lanes).pull(xs, [], wrt, bars), args, cotangents, own, shared
            )
        supply = iter(cotangents)
        bars = jax.tree.map(lambda _: next(supply), reversal.smooth(jax.eval_shape(self.sketch, args)))
        timed = any(chosen(self.timing, wrt))
        return reversal.pull(
            lambda xs: self.machine(merged(args, wrt, xs)), chosen(args, wrt), timed, self.checkpoints, saved, *bars
        )

    def differentiated(self, args: Arrays) -> "Loop":
        loop = replace(self, sensitive=True)
        if self.lanes.groups(self.group) > 1:  # Running a group again is cheaper than storing them all.
            return loop
        blank = jax.make_jaxpr(lambda xs: reversal.blank(loop.machine(xs).enter(), self.checkpoints))(list(args))
        return replace(loop, saved_types=blank.out_avals)

    def mapped(self, batched: Mask, axis: Any) -> tuple[Routine, Mask]:
        if axis.name in self.names or any(chosen(batched, self.uniform)):
            return super().mapped(batched, axis)
        lanes = Lanes(*((new, *old) for new, old in zip((axis.size, batched, axis.explicit_mesh_axis), self.lanes)))
        return replace(self, lanes=lanes, types=lane_types(self.types, axis), saved_types=()), batched


def _as_a_loop(function: Callable[[Arrays], Arrays], args: Arrays, types: Sequence[Any]) -> Arrays:
    """`function(args)`, as a loop of one pass. XLA compiles a small loop whole, and hands all else to its threads."""

    def body(carry: Tree) -> Tree:
        count, inputs = jax.lax.optimization_barrier((carry[0], args))
        return count + 1, function(inputs)

    first = (jax.lax.optimization_barrier(jnp.int32(0)), [jnp.zeros(x.shape, x.dtype) for x in types])
    return while_loop(lambda carry: carry[0] < 1, body, first)[1]
