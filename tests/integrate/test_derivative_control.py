"""The tolerance holds for derivatives, where the state alone would allow far longer steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from support import assert_close, decay, scipy_solve

from jaxeis import Event, solve

both_kinds = pytest.mark.parametrize("stiff", [False, True], ids=["explicit", "stiff"])


def driven(t, y, amplitude):
    return amplitude * jnp.cos(7 * t) - 0.5 * y


def response(t):
    return (0.5 * np.cos(7 * t) + 7 * np.sin(7 * t) - 0.5 * np.exp(-t / 2)) / 49.25


@both_kinds
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.exhaustive(keep=["grad-explicit"])
def test_a_forcing_of_little_or_no_amplitude_in_lanes(stiff, derivative):
    found = jax.vmap(derivative(lambda a: solve(driven, 0.0, 0.0, 25.0, args=a, stiff=stiff).y))(
        jnp.array([0, 1e-11, 1])
    )
    assert_close(found, np.full(3, response(25.0)), 3e-7)


def test_without_the_control_the_state_alone_chooses_the_steps():
    def end(amplitude, **options):
        found = solve(driven, 0.0, 0.0, 25.0, args=amplitude, **options)
        return found.y, found.steps

    gradient, steps = jax.grad(end, has_aux=True)(0.0, control_derivatives=False)
    assert steps == end(0.0)[1] and abs(gradient - response(25.0)) > 1e-3


@both_kinds
@pytest.mark.exhaustive(keep=["stiff"])
def test_every_mode_of_a_system_at_rest(stiff):
    matrix = np.array([[-8.0, 1, 0], [0, 0, 3], [0, -3, -0.01]])
    found = jax.jacrev(lambda y0: solve(lambda t, y, _: matrix @ y, y0, 0.0, 60.0, stiff=stiff).y)(jnp.zeros(3))
    assert_close(found, expm(60 * matrix), 1e-5)


def test_a_dose_of_nothing_and_a_rule_of_the_users_own():
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, bar: (bar,))

    def end(dose):
        options = {"jump_ts": [5.0], "on_jump": lambda i, y, dose: y + dose}
        return solve(lambda t, y, _: 4j * same(y), 0j, 0.0, 20.0, args=dose, **options).y.real

    assert jax.grad(end)(0.0) == pytest.approx(np.cos(60), abs=1e-6)


@pytest.mark.exhaustive
def test_a_derivative_may_outgrow_the_range_of_the_probe_in_float32():
    with jax.enable_x64(False):
        found = jax.grad(lambda y0: solve(decay, y0, 0.0, 70.0, args=-1.0).y)(0.0)
    assert found == pytest.approx(np.exp(70), rel=3e-3)


@both_kinds
@pytest.mark.exhaustive(keep=["explicit"])
def test_powers_norms_and_hill_terms_that_start_at_zero(stiff):
    def f(t, y, p):
        absent = p[0] * jnp.sqrt(y[4]) + jnp.linalg.norm(y[4:])
        return jnp.stack([1.0, p[0] * y[0] ** 0.3, 1 / (1 + (p[1] / y[0]) ** 2), y[0] ** p[2], -absent])

    def exact(k):
        return quad(lambda t: -2 * k * t * t / (t * t + k * k) ** 2, 0, 1)[0]

    def total(p):
        return solve(f, jnp.zeros(5), 0.0, 1.0, args=p, stiff=stiff).y.sum()

    assert_close(jax.grad(total)(jnp.array([1.0, 0.5, 0.6])), np.array([1 / 1.3, exact(0.5), -1 / 1.6**2]), 1e-6)


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.exhaustive(keep=["True"])
def test_a_lane_that_is_nan_from_its_start_leaves_a_shared_gradient_alone(native):
    def loss(k, masked=True):
        def one(y0):
            return solve(lambda t, y, k: -k * y * jnp.log(y), y0, 0.0, 1.0, args=k, scheme="eis2", native=native)

        found = jax.vmap(one)(jnp.array([-1.0, 2.0]))
        return jnp.where(found.ok | ~masked, found.y, 0).sum()

    gradient = jax.jit(jax.grad(loss))
    assert gradient(1.0, True) == pytest.approx(-(2 ** np.exp(-1)) * np.log(2) / np.e, rel=1e-5)
    assert np.isnan(gradient(1.0, False))


@pytest.mark.exhaustive
def test_an_event_time_has_derivatives_of_any_order():
    function = lambda k: solve(decay, 1.0, 0.0, 5.0, args=k, rtol=1e-12, events=Event(lambda t, y, k: y - 0.5)).t  # noqa: E731
    for _ in range(4):
        function = jax.jacfwd(function)
    assert function(1.0) == pytest.approx(24 * np.log(2), rel=1e-4)


@both_kinds
@pytest.mark.parametrize("outer, inner", [(jax.jacfwd, jax.grad), (jax.jacfwd, jax.jacfwd), (jax.grad, jax.grad)])
@pytest.mark.exhaustive(keep=["jacfwd-grad-explicit"])
def test_a_second_derivative_where_the_first_is_zero(stiff, outer, inner):
    def end(a):
        return solve(lambda t, y, a: a * a * jnp.cos(3 * t), 0.0, 0.0, 20.0, args=a, stiff=stiff).y

    assert_close(outer(inner(end))(0.0), 2 * np.sin(60) / 3, 1e-5)


def test_a_derivative_that_holds_the_step_still_renews_the_jacobian():
    """Robertson's reactions, with their conservation as a constraint. The reference has the plain equations."""

    def rates(t, y, k):
        slow = k * y[0] - 1e4 * y[1] * y[2]
        return jnp.stack([-slow, slow - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2])

    def end(k):
        f, mass = lambda t, y, k: rates(t, y, k).at[2].set(y.sum() - 1), np.diag([1.0, 1, 0])
        return solve(f, np.eye(3)[0], 0.0, 100.0, args=k, stiff=True, mass=mass, max_steps=400).y[0]

    low, high = (scipy_solve(rates, np.eye(3)[0], 0, 100, k, "LSODA", 1e-13).y[0, -1] for k in (0.03999, 0.04001))
    assert_close(jax.grad(end)(0.04), (high - low) / 2e-5, 1e-5)
