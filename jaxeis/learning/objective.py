"""The error of a scheme on the training problems on equal steps, and a model of it that needs no solve."""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax.numpy as jnp
import numpy as np

from ..integrate.loop.scan import trajectory
from ..integrate.methods.choice import fixed_stepper
from ..integrate.problem.counting import StepCount
from ..integrate.problem.field import trace_field
from ..integrate.problem.ivp import IVP
from ..integrate.problem.span import Span
from ..runtime import backend, kernel
from ..runtime.arrays import Array, Tree, magnitude
from ..schemes.order import Coefficients, product, value_weights
from .family import Family
from .joined import Joined

Measure = Callable[[Array], Array]
Members = Sequence[Coefficients]
"""A scheme, and its companion if it has one."""

# Chebyshev points, to be spread over the steps that hold the first block.
_FIRST_POINTS = (1 - np.cos(np.pi * np.arange(24) / 23)) / 2
# For `ModelObjective`: μ times the time between evaluations, and λ as a multiple of that frequency.
_FREQUENCIES = np.array([0.05j, 0.1j, 0.2j])
_JACOBIANS = np.array([0.9j, -0.9j, 0.3j, -0.3j, 0.1, -0.5])

MEASURES: dict[str, Measure] = {
    "trajectory": lambda errors: jnp.sqrt((errors**2).mean() + 1e-300),
    "max": lambda errors: magnitude(errors).max(),
    "end": lambda errors: jnp.sqrt((errors[-1] ** 2).mean() + 1e-300),
}


class Objective(Protocol):
    def grids(self, schemes: Sequence[Members]) -> Tree:
        """The steps that these schemes choose, along a leading axis; None if they have no choice."""

    def prepare(self, members: Members) -> Tree:
        """What the loss needs of the coefficients."""

    def __call__(self, prepared: Tree, grid: Tree, /) -> Array:
        """The mean of log10(error)."""


class ModelObjective:
    """A cheap stand-in for log10 of the error: that on `y' = λ (y - u) + u'` with `u = exp(μ t)`.

    Its steady error has a closed form. A range of frequencies μ stands for the harmonics of a
    nonlinear solution, and a range of λ for its Jacobians.
    """

    def __init__(self, family: Family) -> None:
        self.family = family

    def grids(self, schemes: Sequence[Members]) -> None:
        return None

    def prepare(self, members: Members) -> Coefficients:
        return members[0]

    def __call__(self, scheme: Coefficients, grid: None) -> Array:
        A, B, c, R = scheme
        # Without R a scheme is stable, and so of use, only at much shorter steps.
        theta = (
            (1.5 if self.family.parallel else self.family.evaluations)
            * _FREQUENCIES[:, None]
            * np.ones(len(_JACOBIANS))
        )
        z = (theta.imag * _JACOBIANS)[..., None, None]
        theta = theta[..., None, None]
        wave = jnp.exp(theta[..., 0] * c)

        def step_residual(rate: Array) -> Array:
            return np.exp(theta) * (np.eye(len(c)) - rate * R) - A - rate * B

        defect = (step_residual(theta) * wave[..., None, :]).sum(-1, keepdims=True)
        error = jnp.linalg.solve(step_residual(z), defect)[..., self.family.output, 0]
        return jnp.log10((error.real**2 + error.imag**2).mean(1) + 1e-30).mean() / 2


class EqualObjective:
    """The mean of log10(error) over problems and step counts, each solve from an exact first block."""

    def __init__(self, problems: Joined, family: Family, steps: Sequence[int], measure: Measure) -> None:
        self.problems, self.family, self.steps, self.measure = problems, family, steps, measure
        self.field = trace_field(lambda t, y, _: problems.slope(t, y), problems.y0, None)
        self.preference = backend.preference(None, problems.y0.size, [self.field.function.program.jaxpr])
        self.reach = -(-family.stages // family.evaluations)
        """The steps that a block spans."""
        self.first_points = (self.reach + 1) * _FIRST_POINTS
        fractions = [np.append(self.first_points, np.arange(self.reach + 1, count + 1)) / count for count in steps]
        values = problems.solution(np.concatenate(fractions))
        self.floors = problems.floors(values)
        self.values = np.split(values, np.cumsum([len(x) for x in fractions])[:-1])

    def grids(self, schemes: Sequence[Members]) -> None:
        return None

    def prepare(self, members: Members) -> Coefficients:
        return members[0]

    def __call__(self, scheme: Coefficients, grid: None) -> Array:
        return kernel.scalar(self.preference, self._loss, scheme, grid)

    def _loss(self, scheme: Coefficients, grid: None) -> Array:
        tableau, y0, logs = self.family.tableau(scheme), self.problems.y0, []
        for count, values in zip(self.steps, self.values):
            first, wanted = values[: len(_FIRST_POINTS)], values[len(_FIRST_POINTS) :]
            # The span begins so that the output entries fall on the times n / count, whatever c is.
            begin = (self.reach - tableau.lead) / count
            span = Span(begin, 1.0, 1.0, 1 - begin)  # type: ignore[arg-type]
            given = y0 + product(value_weights(self.first_points, self.reach + tableau.offsets), first - y0)
            ivp = IVP(self.field, y0, span, steps=StepCount(count - self.reach), first_block=given).packed()
            found = trajectory(ivp, fixed_stepper(ivp, tableau))
            errors = self.problems.split(found - wanted, axis=1)
            logs += [jnp.log10(jnp.hypot(self.measure(part), floor)) for part, floor in zip(errors, self.floors)]
        return jnp.stack(logs).mean()
