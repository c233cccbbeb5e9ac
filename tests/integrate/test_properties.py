from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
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
