"""A `while` loop with derivatives in both modes, whose cost follows the passes made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax

from . import reversal
from .arrays import Mask, Tree, chosen, is_inexact, merged
from .backend import Preference, Spread
from .lanes import Axis
from .machine import Ensemble, Machine
from .reversal import Reversal, Saved
from .routine import Arrays, Routine, Type, lane_types, one_lane_types
from .unreached import Reach


class Sensitivity(NamedTuple):
    """What a machine is told when a derivative is being taken."""

    wrt: Mask
    """The arguments that it is taken in."""
    pushed: bool
    """Whether JAX's forward mode runs through the passes themselves."""


@dataclass(frozen=True, eq=False, repr=False)
class Loop(Routine):
    """Runs a `Machine`. Under `vmap` it is one loop, over an ensemble."""

    build: Callable[[Sensitivity | None, Arrays], Machine]
    timing: Mask
    """The arguments on which the state's clock and the outlets' marks depend."""
    checkpoints: int
    """The most states that reverse mode keeps."""
    saved_bytes: int
    """What the forward run may save for it, unless that is too few states to be of use."""
    preference: Preference
    names: frozenset[Any] = frozenset()
    check_forward_mode: Callable[[], None] = lambda: None  # type: ignore[assignment]
    axes: tuple[Axis, ...] = ()
    wrt: Mask | None = None
    structure: Any = None
    types: Sequence[Type] = ()
    saved_types: Sequence[Type] = ()

    def run(self, args: Arrays, inline: bool = False) -> Tree:
        """The machine's result, and each outlet's `(count, rows)`. `inline` gives plain JAX, with no reverse mode."""

        def sketch(args: Arrays) -> Tree:
            now, rows = (ensemble := self._ensemble(args)).enter()
            return ensemble.leave(now), rows

        closed, shapes = jax.make_jaxpr(sketch, return_shape=True)(args)
        loop = replace(self, structure=jax.tree.structure(shapes), types=closed.out_avals)
        return jax.tree.unflatten(loop.structure, loop.apply(args) if inline else loop(args))

    def _ensemble(self, args: Arrays, pushed: bool = False) -> Ensemble:
        sensitivity = Sensitivity(self.wrt, pushed) if self.wrt else None
        return Ensemble(partial(self.build, sensitivity), args, self.axes)

    def _finish(self, ensemble: Ensemble, taped: bool) -> Arrays:
        now, rows = ensemble.enter()
        tape = reversal.saved_tape(now, self.checkpoints, self.saved_bytes) if taped else None
        now, rows, tape = ensemble.advance(now, rows, tape)
        return jax.tree.leaves((ensemble.leave(now), rows, tape and Saved.of(now, tape)))

    def apply(self, args: Arrays) -> Arrays:
        return self._finish(self._ensemble(args, pushed=True), taped=False)

    def keep(self, args: Arrays) -> Arrays:
        return self._finish(self._ensemble(args), taped=bool(self.saved_types))

    def _blank(self, args: Arrays) -> Saved:
        first = self._ensemble(args).each(lambda machine: machine.enter())
        return Saved.of(first, reversal.saved_tape(first, self.checkpoints, self.saved_bytes))

    def _saved(self, args: Arrays, saved: Arrays) -> Saved | None:
        return jax.tree.unflatten(jax.tree.structure(jax.eval_shape(self._blank, args)), saved) if saved else None

    def _pull(self, args: Arrays, saved: Saved | None, wrt: Mask, cotangents: Arrays, pushed: bool) -> Arrays:
        bars = self.structure.unflatten(merged([None] * len(self.types), [*map(is_inexact, self.types)], cotangents))
        timed = any(chosen(self.timing, wrt))
        backward = Reversal(self._ensemble(args, pushed), chosen(args, wrt), partial(merged, args, wrt), timed)
        return backward.pull(self.checkpoints, saved, *bars)

    def pull(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        return self._pull(args, self._saved(args, saved), wrt, cotangents, pushed=True)

    def pull_reached(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        kept, reach = self._saved(args, saved), Reach(self.axes, cotangents)
        if self.names or not all(isinstance(x.size, int) and x.size and not x.mesh_axis for x in self.axes):
            return self._pull(args, kept, wrt, cotangents, pushed=False)
        loop, gather = self, lambda bars: [bars]
        if self.axes:
            gather = jax.vjp(lambda xs: chosen(reach.with_all_axes(merged(args, wrt, xs)), wrt), chosen(args, wrt))[1]
            args = [reach.stand_in(x) if own else x for x, own in zip(reach.with_all_axes(args), reach.batched)]
            loop = replace(self, axes=tuple(axis._replace(batched=reach.batched) for axis in self.axes))
        if self.axes and kept:
            states = jax.tree.map(partial(reach.stand_in, first=1), kept.tape.states)
            kept = Saved(jax.tree.map(reach.stand_in, kept.last), kept.tape._replace(states=states))
        found = loop._pull(args, kept, wrt, cotangents, pushed=False)
        return gather([*map(reach.masked, found)])[0]

    def differentiated(self, args: Arrays, wrt: Mask) -> "Loop":
        loop = replace(self, wrt=[a or b for a, b in zip(wrt, self.wrt or wrt)])
        if self.axes and self.preference.wants_native:  # Each vector of lanes would have a tape of its own.
            return loop
        return replace(loop, saved_types=jax.make_jaxpr(loop._blank)(list(args)).out_avals)

    def mapped(self, batched: Mask, axis: Any) -> tuple[Routine, Mask]:
        if axis.name in self.names:
            return super().mapped(batched, axis)
        axes = (Axis(axis.size, batched, axis.explicit_mesh_axis), *self.axes)
        return replace(self, axes=axes, types=lane_types(self.types, axis), saved_types=()), batched

    def spread(self) -> tuple[Routine, list[Spread]]:
        axes = [Spread(axis.size, axis.batched, [True] * len(self.types)) for axis in self.axes]
        return replace(self, axes=(), types=one_lane_types(self.types, axes)), axes
