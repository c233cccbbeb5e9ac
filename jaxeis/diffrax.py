"""A Diffrax solver for constant steps: `diffrax.diffeqsolve(term, EIS(), t0, t1, dt0, y0)`."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

try:
    import diffrax
    import equinox
except ImportError as error:
    message = "jaxeis.diffrax needs Diffrax. Install the diffrax extra: pip install 'jaxeis[diffrax]'."
    raise ImportError(message) from error

from .integrate import dense
from .integrate.field import like_state
from .integrate.span import Span
from .integrate.tableau import Tableau, tableau_of
from .integrate.varying import Front, Varying
from .runtime.arrays import Array, Tree, all_finite, is_traced, select, subtract
from .runtime.reversal import any_lane
from .schemes.catalogue import as_scheme
from .schemes.scheme import Scheme

__all__ = ["EIS"]

# Old slopes are not extrapolated over a step more than this many times as long as their own.
_LARGEST_RATIO = 2.01


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    y0: Tree
    y1: Tree
    slopes: list[Tree]
    nodes: tuple[float, ...] = equinox.field(static=True)

    def evaluate(self, t0: Array, t1: Array | None = None, left: bool = True) -> Tree:
        if t1 is not None:
            return subtract(self.evaluate(t1), self.evaluate(t0))
        dt = jnp.asarray(self.t1 - self.t0, float)
        one = jnp.ones_like(dt)
        piece = dense.Piece(one, one, -one, self.y1, self.y0, self.slopes)
        return dense.interpolate(piece, self.nodes, None, jnp.asarray(t0 - self.t0, float), dt)


class EIS(diffrax.AbstractSolver):
    """An error inhibiting scheme as a Diffrax solver, for an `ODETerm`.

    It serves `ConstantStepSize` and `StepTo`, with `SaveAt`, events and the default adjoint. It gives
    no error estimate, so Diffrax refuses adaptive controllers: use `jaxeis.solve` for those. The first
    step is made by the start, as is one after a jump, or over twice as long as the one before.

    Args:
        scheme: a `Scheme` or a name. The default is the catalogue's best general scheme.
    """

    _tableau: Tableau = equinox.field(static=True)
    term_structure: ClassVar[Any] = diffrax.ODETerm

    def __init__(self, scheme: Scheme | str | None = None) -> None:
        scheme = as_scheme(scheme)
        if is_traced(scheme):
            raise ValueError("EIS needs known coefficients. To differentiate in them, use jaxeis.solve.")
        self._tableau = tableau_of(scheme)
        Varying.of(self._tableau)  # Refuses a scheme that could not take a shorter last step.

    @property
    def _varying(self) -> Varying:
        return Varying.of(self._tableau)

    @property
    def interpolation_cls(self) -> Callable[..., _Interpolation]:  # type: ignore[override]
        return partial(_Interpolation, nodes=tuple(self._varying.nodes.tolist()))

    def order(self, terms: Any) -> int | None:
        return self._tableau.order

    def func(self, terms: Any, t0: Array, y0: Tree, args: Any) -> Tree:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Array, t1: Array, y0: Tree, args: Any) -> tuple[Front, Array]:
        """The last step's front and size; a size of zero asks for the start."""
        return self._varying.idle(jax.tree.map(jnp.asarray, y0), compact=False), jnp.zeros((), float)

    def step(
        self, terms: Any, t0: Array, t1: Array, y0: Tree, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Tree, None, dict[str, Tree], tuple[Front, Array], Any]:
        varying, (last, last_dt), y0 = self._varying, solver_state, jax.tree.map(jnp.asarray, y0)
        span = Span(*(jnp.asarray(x, float) for x in (t0, t1, t1 - t0)))
        dt, time_dtype = span.length, jnp.result_type(t0, t1, 0.0)

        def slope(elapsed: Array, y: Tree) -> Tree:
            t = span.after(elapsed).astype(time_dtype)
            # Over a unit of time, the control is the direction of the solve.
            return like_state(terms.vf_prod(t, y, args, terms.contr(0.0, 1.0)), y0, "The vector field")

        altered = [(new != old).any() for new, old in zip(jax.tree.leaves(y0), jax.tree.leaves(last.y))]
        restart = made_jump | jnp.stack(altered).any() | (last_dt == 0) | (abs(dt) > _LARGEST_RATIO * abs(last_dt))

        def begin() -> Front:
            return varying.begin(slope, y0, jnp.where(restart, dt, 0), compact=False)[0]

        def advance() -> Front:
            ratio = jnp.where(restart, 1, dt / jnp.where(restart, 1, last_dt))
            return varying.advance(slope, last._replace(y=y0), jnp.where(restart, 0, dt), ratio)[0]

        # Under vmap, a branch runs only if some lane needs it.
        begun = jax.lax.cond(any_lane(restart), begin, lambda: last)
        front = select(restart, begun, jax.lax.cond(any_lane(~restart), advance, lambda: last))
        result = diffrax.RESULTS.where(all_finite(front.y), diffrax.RESULTS.successful, diffrax.RESULTS.nonfinite)
        return front.y, None, {"y0": y0, "y1": front.y, "slopes": front.slopes}, (front, dt), result
