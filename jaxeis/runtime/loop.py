"""A `while` loop with derivatives in both modes, whose cost follows the passes made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax

from . import checkpoints
from .arrays import Array, Mask, Tree, chosen, is_inexact, merged, nan_unless, select
from .backend import Preference
from .machine import Ensemble, Machine, Tape
from .reversal import Reversal
from .routine import Arrays, OverLanes, Routine, Type
from .unreached import Reach


class Sensitivity(NamedTuple):
    """What a machine is told when a derivative is being taken."""

    wrt: Mask
    """The arguments that it is taken in."""
    under_jvp: bool
    """Whether JAX's forward mode runs through the passes themselves."""
    order: int = 1
    """2 stands for any higher one too."""


class Derivative(Protocol):
    """What a loop needs of the plan for a derivative."""

    @property
    def directions(self) -> dict[int, Callable[[Array], Array]]:
        """For some of the arguments, by index: how to compute an array from each, once and ahead of all passes."""

    @property
    def least_saved_passes(self) -> int:
        """One run gives the values and also serves their derivative if its tape holds this many passes."""


class Builder(Protocol):
    @property
    def timing(self) -> Mask:
        """The arguments on which the state's time and the recorders' keys depend."""

    @property
    def subject(self) -> str:
        """The loop, as the log names it."""

    def machine(self, sensitivity: Sensitivity | None, arguments: Arrays) -> Machine:
        """The `arguments` are followed by the `directions` if a derivative is being taken."""

    def derivative(self, sensitivity: Sensitivity) -> Derivative: ...

    def for_accelerator(self) -> "Builder":
        """The builder for any device but a CPU."""

    def check_forward_mode(self) -> None:
        """Raise if reverse mode has no forward derivative."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Loop(OverLanes):
    """Runs a `Machine`. Under `vmap` it is one loop, over an ensemble."""

    builder: Builder
    room: checkpoints.Room
    """The states that reverse mode keeps."""
    saved_bytes: int
    """What the forward run may save for reverse mode. It saves nothing if that is too few states to be of use."""
    preference: Preference
    names: frozenset[Any] = frozenset()
    wrt: Mask | None = None
    order: int = 1
    shared_run: bool = True
    """If False, the values come from a plain run, and the derivative from a run of its own."""
    structure: Any = None
    given: Mask = ()
    """The leaves of that structure that it gives."""
    saved_types: Sequence[Type] = ()

    def run(self, args: Arrays, inline: bool = False) -> Tree:
        """The machine's results, and each recorder's `(count, rows)`. `inline` gives plain JAX, forward only."""

        def sketch(args: Arrays) -> Tree:
            now, rows = (ensemble := self._ensemble(args)).enter()
            return ensemble.leave(now), rows

        closed, shapes = jax.make_jaxpr(sketch, return_shape=True)(args)
        loop = replace(
            self, structure=jax.tree.structure(shapes), given=[True] * len(closed.out_avals), types=closed.out_avals
        )
        return jax.tree.unflatten(loop.structure, loop.apply(args) if inline else loop(args))

    def _ensemble(self, args: Arrays, under_jvp: bool = False) -> Ensemble:
        if not self.wrt:
            return Ensemble(partial(self.builder.machine, None), args, self.axes)
        sensitivity, args, axes = Sensitivity(self.wrt, under_jvp, self.order), list(args), self.axes
        for i, direction in self.builder.derivative(sensitivity).directions.items():
            for axis in axes[::-1]:
                direction = jax.vmap(direction) if axis.batched[i] else direction
            args.append(direction(jax.lax.stop_gradient(args[i])))
            axes = tuple(axis._replace(batched=[*axis.batched, axis.batched[i]]) for axis in axes)
        return Ensemble(partial(self.builder.machine, sensitivity), args, axes)

    def _plain(self, args: Arrays, under_jvp: bool) -> Ensemble:
        """For the run that gives the values."""
        return (self if self.shared_run else replace(self, wrt=None))._ensemble(args, under_jvp)

    def _saved_tape(self, state: Tree) -> Tape:
        """Without a shared run it holds nothing, and only counts the passes."""
        passes = checkpoints.saved_passes(state, self.room, self.saved_bytes)
        return Tape.blank(state, passes, len(self.axes)) if self.shared_run else Tape.blank(None, 0, 0)

    def _finish(self, ensemble: Ensemble, taped: bool, nan_if_failed: bool = False) -> Arrays:
        def attempt() -> tuple[Tree, Tree]:
            after = ensemble.each(lambda machine, x: machine.shortcut.run(*x), first)
            return after[1], after

        first, rows = ensemble.enter()
        served, now = ensemble.by_shortcut(first[1], attempt, first) if ensemble.has_shortcut else (False, first)
        now, rows, tape = ensemble.advance(now, rows, self._saved_tape(now[0]) if taped else None)
        if tape is not None:  # It lacks the shortcut's pass, so it must count as overrun.
            tape = tape._replace(length=select(served, tape.room, tape.length))
        found = (ensemble.leave(now), rows)
        if nan_if_failed:
            found = ensemble.each(
                lambda m, control, xs: jax.tree.map(partial(_nan_if_failed, m.failed(control)), xs), now[1], found
            )
        return [*chosen(jax.tree.leaves(found), self.given), *jax.tree.leaves(tape)]

    def apply(self, args: Arrays) -> Arrays:
        return self._finish(self._plain(args, under_jvp=True), taped=False)

    def jvp_body(self, args: Arrays) -> Arrays:
        return self._finish(self._ensemble(args, under_jvp=True), taped=False, nan_if_failed=not self.shared_run)

    def with_residuals(self, args: Arrays) -> Arrays:
        return self._finish(self._plain(args, under_jvp=False), taped=bool(self.saved_types))

    def _first_state(self, args: Arrays) -> Tree:
        return replace(self, wrt=None)._ensemble(args).each(lambda machine: machine.enter()[0])

    def _blank(self, args: Arrays) -> Tape:
        return self._saved_tape(self._first_state(args))

    def _saved(self, args: Arrays, saved: Arrays) -> Tape | None:
        return jax.tree.unflatten(jax.tree.structure(jax.eval_shape(self._blank, args)), saved) if saved else None

    def _vjp(self, args: Arrays, saved: Tape | None, wrt: Mask, cotangents: Arrays, under_jvp: bool) -> Arrays:
        bars = merged([None] * len(self.types), [*map(is_inexact, self.types)], cotangents)
        (result_bar, _), rows_bar = self.structure.unflatten(merged([None] * len(self.given), self.given, bars))
        timed = any(chosen(self.builder.timing, wrt))
        backward = Reversal(self._ensemble(args, under_jvp), chosen(args, wrt), partial(merged, args, wrt), timed)
        return backward.vjp(self.room, saved, result_bar, rows_bar, Reach(self.axes, cotangents).reached)

    def vjp(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        return self._vjp(args, self._saved(args, saved), wrt, cotangents, under_jvp=True)

    def vjp_of_reached(self, args: Arrays, saved: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        kept, reach = self._saved(args, saved), Reach(self.axes, cotangents)
        if self.names or not all(isinstance(x.size, int) and x.size and not x.mesh_axis for x in self.axes):
            return self._vjp(args, kept, wrt, cotangents, under_jvp=False)
        loop, gather = self, lambda bars: [bars]
        if self.axes:
            gather = jax.vjp(lambda xs: chosen(reach.with_all_axes(merged(args, wrt, xs)), wrt), chosen(args, wrt))[1]
            args = [reach.stand_in(x) if own else x for x, own in zip(reach.with_all_axes(args), reach.batched)]
            loop = replace(self, axes=tuple(axis._replace(batched=reach.batched) for axis in self.axes))
        if self.axes and kept and self.shared_run:  # The phases' numbers have no lanes.
            kept = jax.tree.map(lambda x: reach.stand_in(x, first=2) if x.ndim > 2 else x, kept)
        found = loop._vjp(args, kept, wrt, cotangents, under_jvp=False)
        return gather([*map(reach.masked, found)])[0]

    def differentiated(self, args: Arrays, wrt: Mask) -> "Loop":
        if self.wrt:
            return self.for_second_derivative(wrt)
        loop = replace(self, wrt=list(wrt))
        # On native code, each vector of lanes would need a tape of its own.
        can_save = not (self.axes and self.preference.wants_native)
        state = jax.eval_shape(loop._first_state, list(args))
        passes = checkpoints.saved_passes(state, self.room, self.saved_bytes) * can_save
        loop = replace(loop, shared_run=passes >= self.builder.derivative(Sensitivity(wrt, False)).least_saved_passes)
        return replace(loop, saved_types=jax.make_jaxpr(loop._blank)(list(args)).out_avals) if can_save else loop

    def for_second_derivative(self, wrt: Mask) -> "Loop":
        if not self.wrt:
            return replace(self, wrt=list(wrt))
        return replace(self, wrt=[a or b for a, b in zip(wrt, self.wrt)], order=2)

    def narrowed(self, needed: Mask) -> tuple[Routine, Mask]:
        """The rows of its recorders all stay."""
        results, rows = self.structure.unflatten(merged(self.given, self.given, needed))
        given = jax.tree.leaves((results, jax.tree.map(lambda _: True, rows)))
        kept = chosen(given, self.given)
        return replace(self, given=given, types=chosen(self.types, kept)), kept

    def off_cpu(self) -> "Loop":
        builder = self.builder.for_accelerator()
        return replace(self, builder=builder, preference=self.preference._replace(subject=builder.subject))

    def check_forward_mode(self) -> None:
        self.builder.check_forward_mode()

    def mapped(self, batched: Mask, axis: Any) -> tuple[Routine, Mask]:
        return OverLanes.mapped(replace(self, saved_types=()), batched, axis)


def _nan_if_failed(failed: Array, x: Array) -> Array:
    """A derivative's own run can fail where the plain one did not. What it then gives must not pass for a result."""
    return nan_unless(x, ~failed) if is_inexact(x) else x
