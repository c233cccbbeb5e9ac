"""Models whose f works on whole arrays, and whose stages therefore run in a loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import assert_close, duffing, finite_differences

from jaxeis import solve

CELLS = 64
PLACES = 2 * np.pi * np.arange(CELLS) / CELLS


@pytest.mark.parametrize("copies, scheme", [(11, None), (40, "accurate6"), (40, "cheap4")])
@pytest.mark.exhaustive(keep=["11-None", "40-accurate6"])
def test_the_loop_over_stages_agrees_with_the_written_out_step(copies, scheme):
    def loss(copies, y0, stiffness, t1):
        options = {"args": stiffness, "ts": [0.7, 2.0], "scheme": scheme, "rtol": 1e-6, "control_derivatives": False}
        found = solve(duffing, y0[:, None] * jnp.ones(copies), 0.0, t1, **options)
        return (found.ys**2).mean() + found.y.mean(), found.evals

    found, wanted = (
        jax.value_and_grad(loss, (1, 2, 3), has_aux=True)(n, jnp.array([1.0, 0.3]), 1.3, 5.0) for n in (copies, 1)
    )
    assert_close(found, wanted, 1e-10)


def test_a_network_in_lanes_has_the_gradient_of_finite_differences_on_xla():
    random = np.random.default_rng(0)
    first, starts = random.normal(size=(2, 40)), random.normal(size=(3, 2))

    @jax.jit
    def loss(p):
        def f(t, y, p):
            return jnp.tanh(y @ first) @ first.T * p / 40

        return jax.vmap(lambda y0: solve(f, y0, 0.0, 2.0, args=p, rtol=1e-10, native=False).y)(starts).sum()

    p = jnp.array([-1.0, 0.5])
    assert_close(jax.grad(loss)(p), finite_differences(loss, p, 1e-4), 1e-6)


def program(function, *args):
    return jax.jit(function).lower(*args).as_text()


def test_a_program_holds_few_copies_of_a_large_f():
    def end(y0):
        return solve(lambda t, y, _: -jnp.tanh(y), y0, 0.0, 1.0, native=False).y.sum()

    # The first step's guess, the stages, and the look for waves. Written out, the stages alone would be seven.
    assert jax.jit(end).lower(jnp.ones(500)).compile().as_text().count(" tanh(") <= 3


@pytest.mark.parametrize("shapes", [[(9, 9)] * 5, [(9, 9), (2000,), (), (3, 1), (70,)]], ids=["alike", "mixed"])
def test_many_leaves_make_a_program_of_about_the_size_of_one(shapes):
    def end(y0):
        return solve(lambda t, y, _: jax.tree.map(jnp.negative, y), y0, 0.0, 1.0, native=False).y

    leaves = [jnp.full(shape, 1.0 + i) for i, shape in enumerate(shapes)]
    assert program(end, leaves).count("\n") < 1.2 * program(end, jnp.ones((5, 9, 9))).count("\n")
    assert_close(end(leaves), [x / np.e for x in leaves], 1e-7)


def advection(t, u, speed):
    return -speed * (jnp.roll(u, -1) - jnp.roll(u, 1)) / 2


@pytest.mark.parametrize("rtol, leader, extent", [(1e-4, "cheap4", 1.47 / 4), (1e-6, "accurate6", 1.18 / 6)])
def test_waves_get_a_scheme_that_is_wide_along_the_imaginary_axis(rtol, leader, extent):
    """The fastest mode has the frequency 1, so the leader needs an evaluation for each `extent` of time."""
    y0, t1 = np.sin(PLACES) + 1e-9 * np.cos(16 * PLACES), 400.0
    found = solve(advection, y0, 0.0, t1, args=1.0, rtol=rtol)
    assert_close(found.y, np.sin(PLACES - np.sin(PLACES[1]) * t1), 100 * rtol)
    assert found.evals < 0.7 * t1 / extent
    assert found.evals < 0.8 * solve(advection, y0, 0, t1, None, leader, 1.0, rtol=rtol).evals


def test_reverse_mode_repeats_the_steps_of_the_companion_for_waves():
    def end(speed):
        return solve(advection, np.sin(PLACES), 0.0, 200.0, args=speed, rtol=1e-7).y[0]

    phase = np.sin(PLACES[1]) * 200
    assert jax.grad(end)(1.0) == pytest.approx(-phase * np.cos(phase), rel=1e-5)


def test_a_smooth_solution_does_not_pay_for_the_watch_on_waves():
    def lorenz96(t, y, args):
        return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + 4

    y0 = np.random.default_rng(0).normal(size=20)
    watched, small = (solve(lorenz96, np.tile(y0, copies), 0.0, 10.0, rtol=1e-5) for copies in (2, 1))
    assert watched.evals < 1.05 * small.evals


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.exhaustive(keep=["False"])
def test_a_short_piece_costs_seven_evaluations_and_a_long_one_more(native):
    terms = np.array([[[0, 1, 0], [1, 0, 1], [0, 1, 0]], np.diag([0.0, 1, 3])])
    edges = np.cumsum([0.02] * 25 + [1.5] + [0.02] * 24)

    def run(controls):
        def f(t, y, controls):
            return -1j * (controls[(t >= edges).sum()] * terms[0] + terms[1]) @ y

        found = solve(f, np.eye(3)[0] + 0j, 0.0, edges[-1], args=controls, jump_ts=edges, rtol=1e-7, native=native)
        return abs(found.y[1]) ** 2, found.evals

    def exact(controls):
        y = np.eye(3)[0]
        for control, length in zip(np.asarray(controls), np.diff(edges, prepend=0)):
            y = expm(-1j * length * (control * terms[0] + terms[1])) @ y
        return abs(y[1]) ** 2

    controls = jnp.sin(jnp.arange(50.0) ** 2)
    (value, evals), gradient = jax.value_and_grad(run, has_aux=True)(controls)
    assert_close((value, gradient), (exact(controls), finite_differences(exact, controls)), 1e-6)
    assert 7 * 50 + 20 < evals < 7 * 50 + 100


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.exhaustive(keep=["True"])
def test_the_tolerance_holds_for_a_large_matrix_of_zeros(transposed):
    rates = np.linspace(1, 6, 20)

    def end(matrix):
        def f(t, y, matrix):
            return (jnp.cos(rates * t) @ matrix.T if transposed else matrix @ jnp.cos(rates * t)) - y

        return solve(f, jnp.zeros(30), 0.0, 20.0, args=matrix, native=False).y[3]

    wanted = (np.cos(20 * rates) + rates * np.sin(20 * rates)) / (1 + rates**2)
    assert_close(jax.grad(end)(jnp.zeros((30, 20))), np.outer(np.eye(30)[3], wanted), 1e-6)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.exhaustive(keep=["grad"])
def test_a_derivative_whose_own_run_fails_is_not_a_number(derivative):
    def end(amplitude, max_steps):
        return solve(
            lambda t, y, a: a * jnp.cos(7 * t) - y, jnp.zeros(300), 0.0, 25.0, args=amplitude, max_steps=max_steps
        ).y[0]

    assert derivative(end)(0.0, 5000) == pytest.approx((np.cos(175) + 7 * np.sin(175)) / 50, abs=1e-7)
    assert end(0.0, 60) == 0 and np.isnan(derivative(end)(0.0, 60))


def test_a_gradient_on_equal_steps_keeps_a_block_for_each_step_of_a_large_f():
    weights, points, steps = np.random.default_rng(0).normal(size=(2, 300)) / 9, np.ones((50, 2)), 40

    def gradient(**options):
        def end(weights):
            return solve(
                lambda t, y, w: jnp.tanh(y @ w) @ w.T, points, 0.0, 1.0, steps, args=weights, **options
            ).y.sum()

        return jax.jit(jax.grad(end)).lower(weights).compile()

    scanned, hidden = gradient(), 50 * 300 * 8
    assert scanned.memory_analysis().temp_size_in_bytes < 3 * steps * 6 * points.nbytes + 12 * hidden
    assert_close(scanned(weights), gradient(checkpoint=True)(weights), 1e-11)
