"""Bringing a state onto the algebraic constraints of a singular mass matrix, while `M y` stays as it is."""

import jax
import jax.numpy as jnp
import numpy as np

from ...linear.protocol import Factors, Function, LinearSolver
from ...runtime import mesh
from ...runtime.arrays import Array, Tree, cast, magnitude, select, with_value
from ...runtime.lanes import any_lane
from ..problem.mass import Mass

_ITERATIONS, _SHORTEST = 100, 1e-12


class Constraints:
    """Newton's matrix is `M`, with the Jacobian in its rows of zeros. `shift` is what those are multiplied by."""

    def __init__(self, mass: Mass, solver: LinearSolver, t: Array, f: Function, still: Function, shift: Array) -> None:
        """`still` is `f` without derivatives in anything but the state."""
        self.mass, self.solver, self.t, self.f, self.still = mass, solver, t, f, still
        self.shifts = jnp.where(mass.algebraic, shift, 0)  # type: ignore[arg-type]

    def factors(self, y: Array) -> Factors:
        return self.solver.factorize(self.solver.jacobian(self.still, self.t, y), self.shifts)

    def _residual(self, f: Function, y: Array) -> Array:
        return jnp.where(self.shifts == 0, 0, cast(self.shifts, y) * f(y))

    def _root(self, y: Array, floor: Array, live: Array) -> tuple[Array, Array]:
        """By Newton's method, with each change halved until the next one is smaller (Deuflhard's test)."""
        eps = jnp.finfo(y.dtype).eps

        def iterate(carry: Tree) -> Tree:
            count, y, done, stuck = carry
            factors, going = self.factors(y), ~done & ~stuck
            change = self.solver.solve(factors, self._residual(self.still, y))
            size = (abs(change) / (units := abs(y) + abs(change) + floor)).max()
            close = (abs(change) <= eps**0.6 * abs(y) + 1e-3 * floor + 30 * eps * abs(y).max() * (count > 8)).all()

            def halve(carry: Tree) -> Tree:
                share, waiting = carry
                following = self.solver.solve(factors, self._residual(self.still, y + share * change))
                waiting &= ~((abs(following) / units <= (1 - share / 4) * size).all()) & (share > _SHORTEST)
                return jnp.where(waiting, share / 2, share), waiting

            share = mesh.while_loop(
                lambda c: any_lane(c[1]), halve, (jnp.ones((), y.dtype), going & ~close & (size < jnp.inf))
            )[0]
            return select(
                going, (count + 1, y + share * change, close, ~(size < jnp.inf) | (count >= _ITERATIONS)), carry
            )

        _, y, done, _ = mesh.while_loop(
            lambda c: any_lane(~c[2] & ~c[3]), iterate, (jnp.int32(0), y, ~live, jnp.bool_(False))
        )
        return y, done

    def project(self, y: Array, floor: Array, live: Array) -> tuple[Array, Array]:
        """The state on the constraints, and whether it was found. `floor` is the absolute tolerance."""
        root, done = self._root(given := jax.lax.stop_gradient(y), floor, live)
        root = jnp.where(done, root, given)
        factors = self.factors(root)
        found: Array = root
        for _ in range(2):  # Each step with this matrix makes one more order of derivative exact.
            moved = self.mass.matrix @ (y - found - (given - root))
            found = with_value(root, found + self.solver.solve(factors, self._residual(self.f, found) + moved))
        return jnp.where(done & live, found, y), done

    def determine(self, y: Array, trial: Array) -> Array | np.bool_:
        """Whether they fix the algebraic components at `y`: Newton's matrix can then be undone on a `trial` vector."""
        pushed = jax.jvp(lambda y: self._residual(self.still, y), (y,), (trial,))[1]
        back = self.solver.solve(self.factors(y), self.mass.matrix @ trial - jnp.where(jnp.isfinite(pushed), pushed, 0))
        return (magnitude(back - trial) <= 0.1 * magnitude(trial).max()).all()
