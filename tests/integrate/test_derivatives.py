import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ADAPTIVE, EIS_PLUS, FIXED, assert_close, both_modes, decay, duffing, finite_differences, scipy_solve

from jaxeis import get_scheme, solve

CHECKPOINTED = FIXED | {"checkpoint": True}
# Checkpointed equal steps run in the adaptive steps' loop, and have a test of their own.
every_loop = pytest.mark.parametrize("mode", [FIXED, CHECKPOINTED, ADAPTIVE], ids=["fixed", "checkpointed", "adaptive"])
INPUTS = {"y0": jnp.array([1.0, 0.3]), "t0": 0.2, "t1": 2.0, "args": 1.3, "closed": 0.7, "ts": jnp.array([0.5, 1.7])}


def forced(closed):
    return lambda t, y, args: duffing(t, y, args) * closed


@pytest.fixture(scope="module")
def scipy_gradient():
    def loss(x):
        x = jax.tree.map(np.asarray, x)
        run = scipy_solve(forced(x["closed"]), x["y0"], x["t0"], x["t1"], x["args"], t_eval=[*x["ts"], x["t1"]])
        return (run.y**2).sum()

    return finite_differences(loss, INPUTS, 1e-5)


@every_loop
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.exhaustive(keep=["grad-adaptive"])
def test_gradients_in_every_input_match_differences_of_scipy(mode, derivative, scipy_gradient):
    def loss(x):
        found = solve(forced(x["closed"]), x["y0"], x["t0"], x["t1"], args=x["args"], ts=x["ts"], **mode)
        return (found.y**2).sum() + (found.ys**2).sum()

    assert_close(jax.jit(derivative(loss))(INPUTS), scipy_gradient, 1e-6)


@pytest.mark.parametrize("scheme", [get_scheme("eis3a"), EIS_PLUS], ids=["paper", "with R"])
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.exhaustive(keep=["grad-with R"])
def test_gradients_in_the_coefficients_match_finite_differences(scheme, derivative):
    @jax.jit
    def loss(scheme):
        return solve(duffing, INPUTS["y0"], 0.0, 1.0, steps=12, scheme=scheme, args=1.0).y[0]

    assert_close(derivative(loss)(scheme), finite_differences(loss, scheme), 1e-7)


@every_loop
@pytest.mark.parametrize(
    "outer, inner",
    [(jax.jacfwd, jax.grad), (jax.grad, jax.grad), (jax.grad, jax.jacfwd)],
)
@pytest.mark.exhaustive(keep=["jacfwd-grad-adaptive"])
def test_second_derivatives_match_the_closed_form(mode, outer, inner):
    def end(rate):
        return solve(decay, 3.0, 0.0, 2.0, args=rate, scheme="eis2", **mode).y

    assert jax.jit(outer(inner(end)))(0.5) == pytest.approx(12 * np.exp(-1), rel=1e-4)


@every_loop
@pytest.mark.exhaustive(keep=["adaptive"])
def test_a_shared_parameter_gathers_the_gradient_of_every_lane(mode):
    rates = jnp.array([0.1, 1.0, 3.0])

    def end(shared, rate):
        return solve(decay, 1.0, 0.0, 1.0, args=shared * rate, scheme="cheap4", **mode).y

    wanted = -rates * np.exp(-rates)
    assert jax.grad(lambda x: jax.vmap(end, (None, 0))(x, rates).sum())(1.0) == pytest.approx(
        float(wanted.sum()), rel=1e-6
    )
    assert_close(jax.vmap(jax.grad(end), (None, 0))(1.0, rates), wanted, 1e-6)


def test_checkpointing_gives_the_same_gradient_past_its_stored_states():
    def gradient(**options):
        return jax.grad(lambda k: solve(duffing, INPUTS["y0"], 0, 9, 777, "eis3b", k, **options).y[0])(1.0)

    assert gradient(checkpoint=True) == pytest.approx(float(gradient()), rel=1e-12)


@both_modes
@pytest.mark.exhaustive(keep=["adaptive"])
def test_an_empty_span_has_the_right_value_and_gradients(mode):
    def end(y0, t0, t1, t):
        found = solve(decay, y0, t0, t1, args=3.0, ts=t[None], scheme="cheap4", **mode)
        return jnp.stack([found.y, found.ys[0]])

    point = (2.0, 1.0, 1.0, jnp.array(1.0))
    assert end(*point).tolist() == [2, 2]
    assert_close(np.array(jax.jacrev(end, (0, 1, 2, 3))(*point)), np.array([[1, 1], [6, 6], [-6, 0], [0, -6.0]]), 1e-9)


@pytest.mark.parametrize("mode", [{"dt": 0.02, "max_steps": 100}, ADAPTIVE], ids=["fixed", "adaptive"])
@pytest.mark.parametrize("scheme", ["eis3a", None])
@pytest.mark.exhaustive(keep=["eis3a-fixed", "eis3a-adaptive"])
def test_a_finished_lane_does_not_run_on_to_where_f_is_undefined(mode, scheme):
    def end(y0, t1):  # The tank is empty, and the root undefined, from t = 2 sqrt(y0) on.
        return solve(lambda t, y, args: -jnp.sqrt(y), y0, 0.0, t1, scheme=scheme, **mode).y

    y0, t1 = jnp.array([0.04, 4.0]), jnp.array([0.2, 2.0])
    assert_close(jax.grad(lambda y0: jax.vmap(end)(y0, t1).sum())(y0), np.array([0.5, 0.5]), 1e-5)


def test_a_failed_lane_has_no_gradient_and_spoils_no_other():
    def ends(rate):
        return jax.vmap(lambda y0: solve(lambda t, y, a: a * y * y, y0, 0, 1, args=rate, scheme="cheap4").y)(
            jnp.array([0.5, 3])
        )

    sound, failed = jax.jacrev(ends)(1.0)
    assert sound == pytest.approx(1, rel=1e-6) and np.isnan(failed)


@both_modes
def test_a_complex_state_is_differentiated_as_jax_does(mode):
    def loss(solution):
        return lambda rate: abs(solution(rate) - 1j) ** 2

    found = jax.grad(loss(lambda rate: solve(decay, 1 + 1j, 0.0, 1.0, args=rate, scheme="cheap4", **mode).y))(0.3 + 1j)
    assert_close(found, jax.grad(loss(lambda rate: (1 + 1j) * jnp.exp(-rate)))(0.3 + 1j), 1e-7)
