import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, circle, decay, oscillator, reciprocal, riccati, scipy_solve

from jaxeis import SolveWarning, Status, adams_bashforth, get_scheme, solve
from jaxeis.integrate.steps import explicit_step
from jaxeis.integrate.steps.step_tables import StepTables
from jaxeis.integrate.steps.tableau import tableau_of
from jaxeis.studies.detest import DETEST


def test_the_error_falls_in_step_with_the_tolerance():
    tolerances = 10.0 ** -np.arange(3, 13)
    errors = jax.vmap(lambda tol: abs(solve(oscillator, circle(0.0), 0, 20, rtol=tol).y - circle(20.0)).max())(
        tolerances
    )
    assert np.polyfit(np.log(tolerances), np.log(errors), 1)[0] == pytest.approx(1, abs=0.2)
    assert (errors < 10 * tolerances).all()


def test_a_mild_oscillator_is_right_at_every_output_time():
    ts = np.linspace(0, 30, 301)
    assert_close(solve(oscillator, circle(0.0), 0, 30, rtol=1e-9, atol=1e-9, ts=ts).ys, circle(ts), 1e-8)


@pytest.mark.parametrize("scheme, order", [("eis2", 3), ("eis3a", 4), ("cheap4", 5)])
def test_error_inhibition_survives_a_rough_step_sequence(scheme, order):
    tables = StepTables.of([tableau_of(get_scheme(scheme))])

    def step(member, y, slopes, dt, ratio):
        trial = explicit_step.step_without_control(
            tables, member, lambda t, y: -y * y, y, slopes, jnp.asarray(dt), jnp.asarray(ratio)
        )
        return y + trial.increment, trial.history

    def error(pairs):
        short, long = 0.85 / (2 * pairs + 1.15), 1.15 / (2 * pairs + 1.15)

        def pair(_, state):
            return step(0, *step(0, *state, short, short / long), long, long / short)

        first = step(None, jnp.ones(()), jnp.zeros(len(tables.nodes)), long, 1.0)
        return abs(jax.lax.fori_loop(0, pairs, pair, first)[0] - 0.5)

    assert np.log2(error(40) / error(80)) > order - 0.3


def test_each_lane_takes_its_own_steps():
    rates = jnp.array([0.01, 1.0, 30.0])
    found = jax.vmap(lambda rate: solve(decay, 1.0, 0.0, 2.0, args=rate))(rates)
    assert_close(found.y, np.exp(-2 * rates), 1e-8)
    assert found.steps.tolist() == [solve(decay, 1.0, 0.0, 2.0, args=rate).steps for rate in rates]
    assert found.steps[0] < found.steps[1] < found.steps[2]


@pytest.mark.parametrize("jump", [1e-3, 0.377, 1.9])
def test_it_crosses_a_jump_in_f(jump):
    found = solve(lambda t, y, jump: jnp.where(t < jump, 1, -2) - y, 0.0, 0.0, 2.0, args=jump, rtol=1e-9)
    assert found.y == pytest.approx(-2 + (3 - np.exp(-jump)) * np.exp(jump - 2), abs=1e-7)


def test_it_recovers_from_a_trial_step_that_gives_nan():
    def end(rate):  # Long trial steps overshoot to y < 0, where the logarithm is NaN.
        found = solve(lambda t, y, rate: -rate * jnp.exp(jnp.log(y)), 1.0, 0.0, 20.0, args=rate, rtol=1e-4, atol=1e-4)
        return found.y, found

    (_, found), gradient = jax.value_and_grad(end, has_aux=True)(1.0)
    assert found.ok and abs(found.y - np.exp(-20)) < 1e-4 and abs(gradient) < 1e-3


@pytest.mark.parametrize(
    "f, options, status, advice",
    [
        (lambda t, y, args: -1e7 * (y - jnp.cos(t)), {}, Status.STIFF, "stiff=True"),
        (lambda t, y, args: y * y, {}, Status.STEP_TOO_SMALL, "blows up"),
        (riccati, {"rtol": 1e-20}, Status.TOLERANCE_TOO_SMALL, "round-off"),
        (riccati, {"max_steps": 4}, Status.MAX_STEPS, "Raise max_steps"),
        (lambda t, y, args: jnp.sqrt(1 - t), {}, Status.NOT_FINITE, "NaN"),
        (lambda t, y, args: jnp.sqrt(-y), {}, Status.NOT_FINITE, "NaN"),
    ],
)
def test_a_failure_ends_early_and_says_what_to_try(f, options, status, advice):
    with pytest.warns(SolveWarning, match=advice):
        found = solve(f, 1.0, 0.0, 2.0, **options)
    assert found.status == status and not found.ok and np.isnan(found.y)
    assert found.evals < 30_000


def test_stiffness_is_noticed_early_at_any_tolerance():
    found = jax.vmap(lambda rtol: solve(decay, 1.0, 0.0, 2.0, args=1e7, rtol=rtol))(10.0 ** -np.arange(3, 12))
    assert (found.status == Status.STIFF).all() and found.evals.max() < 30_000


def test_a_traced_negative_tolerance_fails_its_own_lane():
    found = jax.vmap(lambda rtol: solve(riccati, 1.0, 0.0, 1.0, rtol=rtol))(jnp.array([1e-8, -1e-8]))
    assert found.status.tolist() == [Status.OK, Status.INVALID_INPUT]


def test_max_dt_finds_a_narrow_pulse():
    found = solve(lambda t, y, args: jnp.exp(-(((t - 7) / 0.01) ** 2)), 0.0, 0.0, 10.0, max_dt=0.05, rtol=1e-10)
    assert found.y == pytest.approx(0.01 * np.sqrt(np.pi), rel=1e-6)


def test_atol_may_differ_between_components():
    def f(t, y, args):
        return jnp.stack([0 * y[0], 1e-12 * jnp.cos(5 * t)])

    found = solve(f, jnp.array([1.0, 0]), 0.0, 10.0, rtol=1e-8, atol=jnp.array([1e-8, 1e-20]))
    assert found.y[1] == pytest.approx(2e-13 * np.sin(50), rel=1e-6, abs=0)


@pytest.mark.parametrize("atol", [1.0, 0.0])
def test_atol_alone_keeps_the_default_rtol_for_an_orbit_in_metres(atol):
    radius, gravity = 7e6, 3.986e14
    speed = np.sqrt(gravity / radius)

    def f(t, y, _):
        return jnp.concatenate([y[2:], -gravity * y[:2] / jnp.linalg.norm(y[:2]) ** 3])

    y0 = np.concatenate([radius * circle(1.0), speed * circle(1 + np.pi / 2)])
    found = jax.jit(lambda atol: solve(f, y0, 0.0, 2e4, atol=atol).y)(atol)
    assert_close(found[:2] / radius, circle(1 + 2e4 * speed / radius), 1e-3)


def test_a_small_atol_alone_tightens_rtol():
    assert solve(riccati, 1.0, 0.0, 1.0, atol=1e-13).y == pytest.approx(0.5, abs=1e-12)


def test_a_traced_scheme_adapts_too():
    found = jax.jit(lambda scheme: solve(riccati, 1.0, 0.0, 3.0, scheme=scheme))(get_scheme("eis3a"))
    assert found.y == pytest.approx(reciprocal(3.0), abs=1e-7)


def test_a_multistep_method_cannot_adapt():
    with pytest.raises(ValueError, match="cannot change its step"):
        solve(riccati, 1.0, 0.0, 1.0, scheme=adams_bashforth(3))


@pytest.mark.parametrize("name", DETEST)
@pytest.mark.exhaustive(keep=["A1", "B1", "C1", "D5", "E5"])
def test_detest_is_solved_about_as_well_as_the_tolerance_or_as_rk45(name):
    problem = DETEST[name]
    span = (problem.f, problem.y0, problem.t0, problem.t1)
    wanted = problem.exact(problem.t1) if problem.exact else scipy_solve(*span).y[:, -1]
    for tolerance in (1e-3, 1e-6, 1e-9):
        peer = abs(scipy_solve(*span, method="RK45", tolerance=tolerance).y[:, -1] - wanted).max()
        assert abs(solve(*span, rtol=tolerance, atol=tolerance).y - wanted).max() <= 10 * max(tolerance, peer)


def test_a_scheme_that_inhibits_no_error_keeps_the_tolerance_over_the_whole_span():
    found = solve(oscillator, circle(0.0), 0.0, 10.0, scheme="butcher", rtol=1e-5)
    assert abs(found.y - circle(10.0)).max() < 1e-4
