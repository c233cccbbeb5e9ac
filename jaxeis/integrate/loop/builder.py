"""Building a `SolveLoop` from the arguments of its `Loop`, with the plan for any derivative that is being taken."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
from jax.tree_util import PyTreeDef

from ...runtime.arrays import Array, Mask, Tree, chosen, merged
from ...runtime.loop import Sensitivity
from ...runtime.routine import Type
from ..control.probe import Probe
from ..methods.adaptive import AdaptiveSteps
from ..methods.protocol import Method
from ..plan import Plan
from ..problem.ivp import IVP
from ..problem.jacobian import for_accelerator, warn_if_sparse
from ..switches.modes import modes_of
from ..switches.saltation import Saltation
from .adaptive import SolveLoop

USUAL_LOOSE_STEPS, USUAL_STEPS, USUAL_STIFF_STEPS = 24, 96, 320
"""The steps of a usual solve: with the few stages that serve loose tolerances, with more stages, and stiff."""


class Inputs(NamedTuple):
    ivp: IVP
    method: Method
    code: Array
    """Any failure that the inputs show."""


class Layout(NamedTuple):
    """How `Inputs` become the loop's arguments, which are their traced leaves. Known ones are constants of its program.

    It outlives the trace that made it, so it holds no traced value.
    """

    structure: PyTreeDef
    is_argument: Mask
    constants: list[Tree]
    types: list[Type]

    @staticmethod
    def of(inputs: Inputs) -> "Layout":
        leaves, structure = jax.tree.flatten(inputs)
        traced = [isinstance(leaf, jax.Array) for leaf in leaves]
        types = [jax.typeof(x) for x in chosen(leaves, traced)]
        return Layout(structure, traced, merged(leaves, traced, [None] * len(leaves)), types)

    def arguments(self, inputs: Tree) -> list[Tree]:
        return chosen(jax.tree.leaves(inputs), self.is_argument)

    def inputs(self, arguments: Tree) -> Inputs:
        return jax.tree.unflatten(self.structure, merged(self.constants, self.is_argument, arguments))

    def labelled(self, labels: Tree, constant: object) -> Inputs:
        """`Inputs` whose leaves are one of the `labels` for each argument, and else `constant`."""
        return jax.tree.unflatten(self.structure, merged([constant] * len(self.is_argument), self.is_argument, labels))


class DerivativePlan(NamedTuple):
    """What a solve does because a derivative is taken."""

    probe: Probe | None
    saltation: Saltation | None
    directions: dict[int, Callable[[Array], Array]]
    """For the probe's parameters, by their index among the arguments: how to compute each one's direction."""
    least_saved_passes: int
    """One run gives the values and serves the derivative if its tape holds this many passes."""


@dataclass(frozen=True, eq=False)
class SolveBuilder:
    """A `runtime.loop.Builder`."""

    plan: Plan
    layout: Layout
    timing: Mask
    """The arguments on which the times of steps or of outputs depend."""
    on_cpu: bool = True
    _derivatives: dict[tuple[tuple[bool, ...], int], DerivativePlan] = field(default_factory=dict)

    @property
    def _outline(self) -> Inputs:
        """With the types of the arguments in their place."""
        return self._inputs(self.layout.types)

    def _inputs(self, arguments: Tree) -> Inputs:
        found = self.layout.inputs(arguments)
        return found if self.on_cpu else found._replace(ivp=off_cpu(found.ivp))

    @property
    def subject(self) -> str:
        return subject_of(self._outline.ivp)

    def machine(self, sensitivity: Sensitivity | None, arguments: list[Array]) -> SolveLoop:
        ivp, method, code = self._inputs(arguments)
        if sensitivity is None:
            return SolveLoop(self.plan, ivp, method, code)
        probe, saltation, *_ = self.derivative(sensitivity)
        if probe is not None and isinstance(method, AdaptiveSteps):
            probe = replace(
                probe, shares_step=not sensitivity.under_jvp, directions=arguments[len(self.layout.types) :]
            )
            method = replace(method, probe=probe)
        return SolveLoop(self.plan, ivp, method, code, sensitivity, saltation)

    def derivative(self, sensitivity: Sensitivity) -> DerivativePlan:
        if (key := (tuple(sensitivity.wrt), sensitivity.order)) not in self._derivatives:
            self._derivatives[key] = self._planned(sensitivity)
        return self._derivatives[key]

    def _planned(self, sensitivity: Sensitivity) -> DerivativePlan:
        (ivp, method, _), moving = self._outline, self.layout.labelled(sensitivity.wrt, False)
        parameters, timed = jax.tree.leaves(moving.ivp.field), any(chosen(self.timing, sensitivity.wrt))
        modes = modes_of(ivp.field, parameters, timed, ivp.accuracy is None)
        saltation = None if modes is None else Saltation(modes, parameters, sensitivity.order)
        if not self.plan.control_derivatives or (probe := self._probe(sensitivity, moving)) is None:
            return DerivativePlan(None, saltation, {}, 0)
        indices = jax.tree.leaves(self.layout.labelled(range(len(self.layout.types)), -1).ivp.field)
        directions = dict(zip(chosen(indices, probe.parameters), probe.direction_makers()))
        # The rows of dense output and of events are numbered by the steps, so for those both runs must take the same.
        if self.plan.dense or ivp.events is not None:
            return DerivativePlan(probe, saltation, directions, 0)
        # A probe in the first run pays only if that run can be saved, or if the probe costs little.
        usual = USUAL_STEPS if len(method.nodes) > 4 else USUAL_LOOSE_STEPS
        return DerivativePlan(probe, saltation, directions, 1 if any(probe.matrices) else usual)

    def _probe(self, sensitivity: Sensitivity, moving: Inputs) -> Probe | None:
        """Output times and `save` do not reach the state, so they seed nothing."""
        ivp, found = moving.ivp, []
        seeded = any(jax.tree.leaves((ivp.y0, ivp.span, ivp.mass, ivp.jumps, ivp.events, moving.method)))
        given = (self.plan.tuning, jax.tree.leaves(ivp.field), seeded, sensitivity.order)
        jax.make_jaxpr(lambda xs: found.append(Probe.of(self.layout.inputs(xs).ivp, *given)))(self.layout.types)
        return found[0]

    def for_accelerator(self) -> "SolveBuilder":
        found = replace(self, on_cpu=False)
        if (solver := found._outline.ivp.solver) is not None:
            warn_if_sparse(solver)
        return found

    def check_forward_mode(self) -> None:
        if self._outline.ivp.field.modes == "reverse":
            raise TypeError(
                "f holds a custom_vjp, and so has no forward derivative, which a second derivative of this solve "
                "needs. Use equal steps, with a known number of them and no checkpoint, or give f a custom_jvp."
            )


def subject_of(ivp: IVP) -> str:
    """The solve, as the log names it."""
    solver = f"the linear solver {type(ivp.solver).__name__}" if ivp.solver is not None else "no linear solver"
    return f"solve of {ivp.unknowns} unknowns, with {solver},"


def off_cpu(ivp: IVP) -> IVP:
    return replace(ivp, solver=ivp.solver and for_accelerator(ivp.solver))
