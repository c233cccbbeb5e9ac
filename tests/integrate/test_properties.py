from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import expm
from scipy.optimize import brentq
from support import ADAPTIVE, FIXED, assert_close, duffing

from jaxeis import solve
from jaxeis.learning.family import Family

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
modes = st.sampled_from([FIXED, ADAPTIVE])


def numbers(*shape):
    return arrays(float, shape, elements=st.floats(-1, 1))


@cache
def integrator():
    return jax.jit(lambda scheme, slope: solve(lambda t, y, p: jnp.polyval(p, t), 0.0, 0.0, 1.0, 5, scheme, slope).y)


@quick
@given(st.sampled_from([(2, False), (3, True), (5, False)]), st.integers(0, 2**30), numbers(5))
def test_any_member_of_the_family_integrates_polynomials_of_its_degree(layout, seed, slope):
    stages, parallel = layout
    family = Family(stages, parallel, stages - 1)
    scheme = family.scheme(family.random(jax.random.key(seed)), None)
    assert_close(integrator()(scheme, slope[:stages]), np.polyval(np.polyint(slope[:stages]), 1.0), 1e-10)


@quick
@given(modes, numbers(3, 2), numbers(3))
def test_vmap_equals_a_loop(mode, y0, stiffness):
    def run(y0, stiffness):
        return solve(duffing, y0, 0.0, 2.0, args=stiffness, **mode).y

    assert_close(jax.vmap(run)(y0, stiffness), np.stack(list(map(run, y0, stiffness))), 1e-11)


def nested(t, y, args):
    slope = duffing(t, jnp.stack([y["x"], y["v"][0]]), args)
    return {"x": slope[0], "v": (slope[1],)}


@quick
@given(modes, numbers(2))
def test_a_pytree_equals_its_flattened_form(mode, y0):
    found = solve(nested, {"x": y0[0], "v": (y0[1],)}, 0.0, 2.0, args=1.0, **mode).y
    assert_close(jnp.stack([found["x"], found["v"][0]]), solve(duffing, y0, 0.0, 2.0, args=1.0, **mode).y, 1e-11)


def piecewise_linear(t, y, p):
    """An affine system on each side of a plane that moves."""
    z = jnp.append(y, 1)
    return jnp.where(p["plane"] @ jnp.append(z, t) > 0, p["above"] @ z, p["below"] @ z)


def piecewise_exact(p):
    """y[0] at t = 1, by matrix exponentials; and the slowest approach to the plane, negative if it would stick."""
    z, t, slowest = np.append(p["y0"], 1), 0.0, abs(p["plane"][:3] @ np.append(p["y0"], 1)) * 10
    systems = {side: np.vstack([p[name], np.zeros(3)]) for side, name in ((1, "above"), (-1, "below"))}
    side = 1 if p["plane"][:3] @ z > 0 else -1
    while slowest > 0.05:

        def height(s, side=side, z=z, t=t):
            return side * (expm(np.multiply.outer(s - t, systems[side])) @ z @ p["plane"][:3] + p["plane"][3] * s)

        times = np.linspace(t, 1, 41)
        heights = height(times)
        crossed = np.flatnonzero(heights[1:] < 0)
        before = heights[: crossed[0] + 1 if len(crossed) else None]
        dips = before[1:-1][(before[1:-1] < before[:-2]) & (before[1:-1] < before[2:])]
        slowest = min([slowest, *dips * 10])
        if not len(crossed):
            return (expm((1 - t) * systems[side]) @ z)[0], min(slowest, heights[-1] * 10)
        if crossed[0] == 0 and t > 0:
            break
        root = brentq(height, times[crossed[0]], times[crossed[0] + 1], xtol=1e-15)
        z, t, side = expm((root - t) * systems[side]) @ z, root, -side
        slowest = min(slowest, *(side * (p["plane"][:3] @ x @ z + p["plane"][3]) for x in systems.values()))
    return np.nan, 0


@cache
def piecewise_solver(stiff):
    def end(p):
        return solve(piecewise_linear, p["y0"], 0.0, 1.0, args=p, rtol=1e-10, max_dt=0.05, stiff=stiff).y[0]

    return jax.jit(jax.value_and_grad(end))


@pytest.mark.parametrize("examples, stiff", [(25, False), (500, False), (500, True)])
@pytest.mark.exhaustive(keep=["25-False"])
def test_a_piecewise_linear_system_has_its_known_value_and_gradient(examples, stiff):
    @settings(quick, max_examples=examples, suppress_health_check=list(HealthCheck))
    @given(st.integers(0, 2**30))
    def holds(seed):
        shapes = {"y0": 2, "plane": 4, "above": (2, 3), "below": (2, 3)}
        random = np.random.default_rng(seed)
        p = {name: random.normal(size=shape) for name, shape in shapes.items()}
        p["plane"][2] = -p["plane"][:2] @ p["y0"] + 0.2 * random.normal()  # Near the start, so that most cross it.
        value, slowest = piecewise_exact(p)
        assume(slowest > 0.05)
        direction = {name: random.normal(size=shape) for name, shape in shapes.items()}
        low, high = (piecewise_exact({x: p[x] + h * direction[x] for x in p})[0] for h in (-1e-7, 1e-7))
        found, gradient = piecewise_solver(stiff)(p)
        slope = sum(np.vdot(gradient[x], direction[x]) for x in p)
        assert_close((found, slope), (value, (high - low) / 2e-7), 1e-5)

    holds()
