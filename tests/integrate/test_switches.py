"""Derivatives through jumps in `f`. The expected values are closed forms, differentiated by JAX."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

from jaxeis import Event, Status, solve


def two_rates(t, y, p):
    return jnp.where(y > p["level"], -p["rate"] * y, -3 * y)


def two_rates_end(p):
    crossing = jnp.log(p["y0"] / p["level"]) / p["rate"]
    return p["level"] * jnp.exp(-3 * (p["t1"] - crossing))


POINT = {"y0": 1.0, "level": 0.5, "rate": 1.1, "t1": 1.0}
AT_LEVEL = Event(lambda t, y, p: y - p["level"], update=lambda t, y, p: y)
SETTINGS = {
    "explicit": {},
    "xla": {"native": False},
    "stiff": {"stiff": True},
    "auto": {"stiff": "auto"},
    "event": {"events": AT_LEVEL},
    "stiff event": {"events": AT_LEVEL, "stiff": True},
    "no control": {"control_derivatives": False, "checkpoint": True},
}


def solver(**options):
    return lambda p: solve(two_rates, p["y0"], 0.0, p["t1"], args=p, rtol=1e-9, **options).y


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd], ids=["reverse", "forward"])
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.exhaustive(keep=["explicit-forward", "xla-reverse", "stiff-reverse", "event-reverse"])
def test_a_switch_in_the_state_under_vmap(setting, derivative):
    points = jax.tree.map(lambda x: x * np.array([1.0, 1.05, 0.9]), POINT) | {"level": np.array([0.5, 0.6, 0.4])}
    found = jax.vmap(derivative(solver(**SETTINGS[setting])))(points)
    assert_close(found, jax.vmap(jax.grad(two_rates_end))(points), 2e-6)


@pytest.mark.parametrize("setting", ["explicit", "event", "stiff"])
@pytest.mark.exhaustive(keep=["explicit"])
def test_second_derivatives_through_a_switch(setting):
    assert_close(jax.hessian(solver(**SETTINGS[setting]))(POINT), jax.hessian(two_rates_end)(POINT), 2e-5)


def test_the_time_of_an_event_at_a_switch_has_the_derivative_from_before_it():
    stop = Event(lambda t, y, p: y - p["level"])
    found = jax.grad(lambda p: solve(two_rates, p["y0"], 0.0, p["t1"], args=p, events=stop).t)(POINT)
    assert_close(found, jax.grad(lambda p: jnp.log(p["y0"] / p["level"]) / p["rate"])(POINT), 1e-5)


def nested(t, p):
    return jax.lax.cond(t < 2.0, lambda: jax.lax.cond(t < p, lambda: 1.0, lambda: 3.0), lambda: 0.0)


# Each gives y' as a function of t and p, and its integral from 0 to 2.5 for p near 0.7.
FORMS = {
    "comparison": (lambda t, p: 1.0 * (t < p), lambda p: p),
    "both sides": (lambda t, p: 2.0 * (t < p) + 5.0 * (t >= p), lambda p: -3 * p),
    "sign": (lambda t, p: jnp.sign(t - p), lambda p: -2 * p),
    "heaviside": (lambda t, p: jnp.heaviside(t - p * p, 0.5), lambda p: -p * p),
    "floor": (lambda t, p: jnp.floor(t / p), lambda p: -6 * p),
    "ceil and round": (lambda t, p: jnp.ceil(t / p) + jnp.round(t - p), lambda p: -6 * p - 3 * p),
    "index": (lambda t, p: jnp.array([1.0, 4, 2, 7])[(t / p).astype(int)], lambda p: 7 * p - 21 * p),
    "duty": (lambda t, p: 1.0 * (t % p < 0.2), lambda p: 0 * p),
    "sawtooth": (lambda t, p: t % p, lambda p: 1.5 * p * p + (2.5 - 3 * p) ** 2 / 2),
    "search": (lambda t, p: 1.0 * jnp.searchsorted(p * jnp.arange(1.0, 6), t), lambda p: -6 * p),
    "nested branches": (nested, lambda p: -2 * p),
    "a switch on a switch": (lambda t, p: jnp.where(jnp.sign(t - p) > 0, t, 0.0), lambda p: -p * p / 2),
    "kink": (lambda t, p: jnp.where(t > p, jnp.exp(t - p), 1.0), lambda p: p + jnp.exp(2.5 - p)),
    "opted out": (lambda t, p: p * (t < jax.lax.stop_gradient(p)), lambda p: 0.7 * p),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.exhaustive(keep=["both sides", "index", "sawtooth", "search", "nested branches", "kink"])
def test_every_way_to_write_a_switch(form):
    slope, integral = FORMS[form]
    found = jax.grad(lambda p: solve(lambda t, y, p: slope(t, p), 0.0, 0.0, 2.5, args=p, max_dt=0.05).y)(0.7)
    assert_close(found, jax.grad(integral)(0.7), 2e-5)


def test_entries_that_switch_together_and_apart_in_a_pytree_of_float32():
    def end(rates):
        def f(t, y, rates):
            return {"x": two_rates(t, y["x"], {"level": 0.5, "rate": rates}), "idle": 0 * y["idle"]}

        y0 = {"x": jnp.ones(64, jnp.float32), "idle": jnp.complex64(1)}
        return solve(f, y0, 0.0, 1.0, args=rates, rtol=1e-6).y["x"].sum()

    rates = np.repeat(np.float32([1.0, 1.2, 1.5, 2.0]), 16)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = jax.grad(end)(rates)
    assert_close(found, jax.grad(lambda x: two_rates_end(POINT | {"rate": x}).sum())(rates), 2e-3)


def test_a_fixed_time_of_a_switch_counts_in_the_derivative_in_the_ends_of_a_backward_solve():
    def outputs(t0, t1):
        return solve(lambda t, y, _: jnp.where(t < 1, 2.0, 5.0), 0.0, t0, t1, ts=[0.8]).ys[0]

    assert_close(jax.grad(outputs, (0, 1))(2.0, 0.5), (-5.0, 0.0), 1e-5)


@pytest.mark.parametrize("declared", [lambda off: off, lambda off: 0.7], ids=["moving", "fixed"])
def test_a_declared_jump_has_the_term_once(declared):
    def end(off):
        return solve(lambda t, y, off: 1.0 * (t < off) - y, 0.0, 0.0, 2.0, args=off, jump_ts=[declared(off)]).y

    assert jax.grad(end)(0.7) == pytest.approx(np.exp(-1.3), abs=1e-6)


def test_a_switch_on_an_algebraic_component_with_a_mass_matrix():
    def f(t, y, p):
        return jnp.stack([4 * jnp.where(y[1] > 2 * p["level"], -p["rate"], -3) * y[0], y[1] - 2 * y[0]])

    def end(p):
        y0 = p["y0"] * jnp.array([1.0, 2])
        return solve(f, y0, 0.0, p["t1"], args=p, stiff=True, mass=np.diag([4.0, 0]), rtol=1e-9).y[0]

    assert_close(jax.grad(end)(POINT), jax.grad(two_rates_end)(POINT), 2e-6)


def test_a_stiff_start_sees_a_jump_ahead_of_its_first_node():
    levels = np.linspace(0.36, 0.9, 200)
    found, wanted = (
        jax.vmap(lambda x, f=f: f(POINT | {"level": x}))(levels) for f in (solver(stiff=True), two_rates_end)
    )
    assert_close(found, wanted, 2e-8)


def test_a_switch_on_a_fast_component_of_a_stiff_system():
    """The fast one is the slow one over 1 - 1e-5, until the switch."""

    def f(t, y, level):
        return jnp.stack([-1e5 * (y[0] - y[1]), jnp.where(y[0] > level, -1.0, -3.0) * y[1]])

    found = jax.grad(lambda level: solve(f, jnp.ones(2), 0.0, 1.0, args=level, stiff=True, rtol=1e-9).y[1])(0.5)
    assert_close(found, jax.grad(lambda x: two_rates_end(POINT | {"rate": 1.0, "level": x * (1 - 1e-5)}))(0.5), 1e-5)


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.exhaustive
def test_no_lane_loses_its_term_to_rounding_in_float32(native):
    def end(level):
        def f(t, y, level):
            return jnp.where(0.3 * y[0] + 0.7 * y[1] - 0.9 * level > 0.1 * level, -1.1, -3) * y

        return solve(f, jnp.ones(2), 0.0, 1.0, args=level, rtol=1e-6, native=native).y[0]

    levels = np.linspace(0.36, 0.9, 2000)
    with jax.enable_x64(False):
        found = jax.vmap(jax.grad(end))(levels)
    assert_close(found, jax.vmap(jax.grad(lambda x: two_rates_end(POINT | {"level": x})))(levels), 1e-3)


def test_sticking_still_chatters():
    def end(force):
        found = solve(lambda t, v, force: force - jnp.sign(v), 1.0, 0.0, 5.0, args=force)
        return found.y, found.code

    slope, code = jax.grad(end, has_aux=True)(0.5)
    assert code == Status.CHATTER and np.isnan(slope)


def test_a_switch_that_cannot_jump_or_move_is_no_switch(caplog):
    """With so many entries, the log would name any that counted."""

    def f(t, y, p):
        upwind = y * jnp.where(y > 0, jnp.roll(y, 1), jnp.roll(y, -1))
        guarded = jnp.where(abs(y) > 1e-12, p / jnp.where(abs(y) > 1e-12, y, 1), 0)
        return jax.nn.leaky_relu(p * y) + jax.nn.elu(y) + upwind + guarded + (t < 0.5)

    with caplog.at_level(logging.INFO, "jaxeis"):
        jax.jit(jax.grad(lambda p: solve(f, jnp.ones(200), 0.0, 1.0, args=p, native=False).y.sum())).lower(1.0)
    assert "on XLA" in caplog.text and "lacks" not in caplog.text


@pytest.mark.parametrize(
    "size, options, reason",
    [(200, {}, "more than 128"), (2, {"steps": 9}, "steps are equal"), (2, {"steps": 9, "checkpoint": True}, "equal")],
)
def test_the_log_names_the_switches_that_are_left_out(caplog, size, options, reason):
    def end(p):
        return solve(lambda t, y, p: jnp.where(y > p, -y, -2 * y), jnp.ones(size), 0.0, 1.0, args=p, **options).y.sum()

    with caplog.at_level(logging.INFO, "jaxeis"):
        jax.jit(end).lower(0.5)
        assert "switches" not in caplog.text.replace("test_switches", "")
        jax.jit(jax.grad(end)).lower(0.5)
    assert reason in caplog.text and "test_switches.py" in caplog.text
