import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import ode
from support import assert_close

from jaxeis import SolveWarning, odeint


def pendulum(y, t, damping, drive):
    return {"angle": y["speed"], "speed": drive["size"] * jnp.cos(t) - damping * y["speed"] - jnp.sin(y["angle"])}


def test_the_signature_is_that_of_jax():
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()] for f in (odeint, ode.odeint)
    )
    assert ours[:-1] == theirs and ours[-1][0] == "stiff"


def test_values_and_gradients_agree_with_jax():
    inputs = ({"angle": jnp.array([1.0, 2.0]), "speed": jnp.zeros(2)}, jnp.linspace(0.5, 6, 7), 0.2, {"size": 0.4})

    def run(solver):
        def loss(*inputs):
            ys = solver(pendulum, *inputs, rtol=1e-10, atol=1e-10)
            return (ys["angle"] ** 2).sum(), ys

        return jax.jit(jax.grad(loss, (0, 1, 2, 3), has_aux=True))(*inputs)

    assert_close(run(odeint), run(ode.odeint), 1e-6)


def test_the_default_tolerance_works_in_float32():
    with jax.enable_x64(False):
        ys = odeint(lambda y, t: -y, jnp.ones(2), jnp.array([0.0, 1.0, 2.0]))
    assert ys.dtype == np.float32
    assert_close(ys[:, 0], np.exp(-np.arange(3.0)), 1e-6)


def test_hmax_and_mxstep_bind():
    def pulse(y, t):
        return jnp.exp(-(((t - 7) / 0.01) ** 2))

    assert odeint(pulse, 0.0, [0.0, 10.0], hmax=0.05)[1] == pytest.approx(0.01 * np.sqrt(np.pi), rel=1e-5)
    with pytest.warns(SolveWarning, match="max_steps"):
        assert np.isnan(odeint(lambda y, t: jnp.cos(t), 0.0, [0.0, 100.0], mxstep=5)[1])


def test_a_single_time_returns_the_start():
    assert odeint(lambda y, t: -y, 2.0, jnp.array([1.0])).tolist() == [2.0]


@pytest.mark.parametrize(
    "func, y0, wanted",
    [
        (lambda y, t: [y[1], -y[0]], np.array([1.0, 0.0]), np.array([np.cos(1), -np.sin(1)])),
        (lambda y, t: -jnp.stack(y), [1.0, 2.0], [1 / np.e, 2 / np.e]),
        (lambda y, t: 2 * t, np.zeros((2, 1)), np.ones((2, 1))),
    ],
    ids=["a list for an array", "an array for a list", "one number for all"],
)
def test_a_slope_may_have_any_structure_that_jax_takes(func, y0, wanted):
    assert_close(jax.tree.map(lambda y: y[1], odeint(func, y0, np.array([0.0, 1.0]))), wanted, 1e-7)


def test_a_slope_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match="3 numbers, but y0 has 2"):
        odeint(lambda y, t: [t, t, t], np.ones(2), np.array([0.0, 1.0]))
