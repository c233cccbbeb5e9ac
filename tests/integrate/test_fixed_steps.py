import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EIS_PLUS, PAPER, assert_close, circle, decay, oscillator, reciprocal, riccati, scipy_solve, spying

from jaxeis import Scheme, SolveWarning, Status, adams_bashforth, convergence, get_scheme, solve

# Example 1a after 20 steps, from 50-digit arithmetic.
LAST_BLOCK = {
    "eis2": [0.49380989018664223, 0.49997110464723793],
    "butcher": [0.4893401966741583, 0.5015917637814533],
    "eis3a": [0.4918022740448388, 0.49586711531041955, 0.49999944992813355],
    "eis3b": [0.491802737197839, 0.4958675860485926, 0.49999992843880076],
    "eis3c": [0.49180720637407177, 0.49587212843695283, 0.5000045458476442],
}


@pytest.mark.parametrize("scheme", PAPER)
def test_example_1a_matches_high_precision_arithmetic(scheme):
    found = solve(riccati, 1.0, 0.0, 1.0, steps=20, scheme=scheme, start=reciprocal)
    assert_close(found.block, np.array(LAST_BLOCK[scheme]), 1e-14)
    assert_close(found.block_times, 1 + get_scheme(scheme).c / 20, 1e-15)
    assert (found.y, found.dt, found.steps, found.evals) == (found.block[-1], 0.05, 20, 20 * len(found.block))


@pytest.mark.parametrize("with_R", [False, True])
@pytest.mark.parametrize("traced", [False, True])
def test_any_coefficients_follow_the_formula_as_written(with_R, traced):
    random = np.random.default_rng(0)
    A, B, R = random.uniform(0.2, 0.5, (3, 3, 3))
    c, R = np.array([-0.7, -0.2, 0.0]), np.tril(R, -1) * with_R
    dt, f = 1 / 5.7, lambda t, y, args=None: jnp.sin(t) - y * y
    V, times = reciprocal((0.7 + c) * dt), (0.7 + c) * dt
    for _ in range(5):
        V, times = A @ V + dt * B @ np.asarray(f(times, V)), times + dt
        for i in range(3):
            V[i] += dt * R[i] @ f(times, V)

    def run(scheme):
        return solve(f, 1.0, 0.0, 1.0, steps=5, scheme=scheme, start=reciprocal).block

    assert_close((jax.jit(run) if traced else run)(Scheme(A, B, c, R if with_R else None)), V, 1e-14)


@pytest.mark.parametrize("scheme, order", list(zip(PAPER, [3, 2, 4, 4, 4])))
def test_a_computed_start_costs_no_order(scheme, order):
    # A constant-coefficient, a variable-coefficient and a forced nonlinear equation, side by side.
    def f(t, y, args):
        return jnp.stack([-2 * y[0], jnp.cos(3 * t) * y[1], jnp.cos(t) + jnp.sin(t) ** 2 - y[2] ** 2])

    def exact(t):
        return jnp.stack([jnp.exp(-2 * t), jnp.exp(jnp.sin(3 * t) / 3), jnp.sin(t)])

    study = convergence(f, exact(0.0), 0.0, 2.0, [320, 640], scheme, exact)
    coarse, fine = np.abs(study.block_difference).max(1)
    np.testing.assert_allclose(np.log2(coarse / fine), order, atol=0.25)


def test_postprocessing_gains_an_order_and_needs_eis_plus():
    plain, post = (
        convergence(riccati, 1.0, 0.0, 1.0, [40, 80, 160], EIS_PLUS, reciprocal, postprocess=on) for on in (False, True)
    )
    assert (plain.order, post.order) == pytest.approx((3, 4), abs=0.15)
    with pytest.raises(ValueError, match=r"EIS\+"):
        solve(riccati, 1.0, 0.0, 1.0, steps=10, scheme="eis3a", postprocess=True)


def test_adams_bashforth_reuses_its_slopes_and_stays_in_the_span():
    f, times = spying(riccati)
    errors = [
        abs(solve(f, 1.0, 0.0, 1.0, steps=n, scheme=adams_bashforth(3), start=reciprocal).y - 0.5) for n in (98, 198)
    ]
    jax.effects_barrier()
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.1)
    assert len(times) <= 98 + 198 + 2 * 3 and 0 <= min(times) <= max(times) <= 1


@pytest.mark.parametrize(
    "t0, t1, dt, steps",
    [
        (0, 0.3, 0.1, 3),
        (0, 0.7, 0.1, 7),
        (0, 1, 0.3, 4),
        (0, 1, 5, 1),
        (1, 0, 0.1, 10),
        (100.1, 100.4, 0.1, 3),
        (0, 1, 1 / 49, 49),
    ],
)
def test_dt_is_an_upper_bound_that_stays_when_it_fits(t0, t1, dt, steps):
    def run(dt, **options):
        return solve(decay, 1.0, t0, t1, dt=dt, scheme="eis2", args=1.0, **options)

    for found in (run(dt), jax.jit(lambda dt: run(dt, max_steps=64))(dt)):
        assert found.steps == steps
        assert found.dt == pytest.approx((t1 - t0) / steps, rel=1e-14)


def test_a_sweep_over_dt_fails_only_its_bad_lanes():
    dts = jnp.array([0.05, 0.025, 0.001, 0.0, jnp.nan])
    found = jax.vmap(lambda dt: solve(riccati, 1.0, 0.0, 1.0, dt=dt, max_steps=40, scheme="eis2", start=reciprocal))(
        dts
    )
    assert_close(found.y[:2], np.array([0.49997110464723793, 0.4999962699743491]), 1e-14)
    assert found.status.tolist() == [Status.OK] * 2 + [Status.MAX_STEPS] + [Status.INVALID_INPUT] * 2
    assert np.isnan(found.y[2:]).all() and found.evals[:2].tolist() == [40, 80]


def test_schemes_can_be_mapped_over():
    names = ["eis3a", "eis3b", "eis3c"]
    schemes = jax.tree.map(lambda *x: jnp.stack(x), *map(get_scheme, names))
    blocks = jax.vmap(lambda s: solve(riccati, 1.0, 0.0, 1.0, steps=20, scheme=s, start=reciprocal).block)(schemes)
    assert_close(blocks, np.array([LAST_BLOCK[name] for name in names]), 1e-13)


def test_a_blow_up_fails_its_own_lane_and_warns_outside_transformations():
    found = jax.vmap(lambda y0: solve(riccati, y0, 0.0, 2.0, steps=100))(jnp.array([1.0, -1.0]))
    assert found.ok.tolist() == [True, False]
    assert found.y[0] == pytest.approx(1 / 3, rel=1e-10) and np.isnan(found.y[1])
    with pytest.warns(SolveWarning, match="not finite"):
        assert solve(riccati, -1.0, 0.0, 2.0, steps=100).status == Status.NOT_FINITE


def test_van_der_pol_agrees_with_scipy_forward_and_backward():
    def f(t, y, mu):
        return jnp.stack([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])

    end = scipy_solve(f, [2, 0], 0, 10, 0.1).y[:, -1]
    assert_close(solve(f, jnp.array([2, 0]), 0, 10, steps=200, args=0.1).y, end, 1e-11)
    assert_close(solve(f, end, 10, 0, steps=200, args=0.1).y, np.array([2.0, 0]), 1e-11)


@pytest.mark.parametrize("scheme", ["eis3a", None])
@pytest.mark.parametrize("traced", [False, True])
def test_float32_does_not_drift_over_many_steps(scheme, traced):
    def run(scheme):
        return solve(oscillator, circle(0.0).astype(np.float32), 0.0, 10.0, steps=100_000, scheme=scheme).y

    found = jax.jit(run)(get_scheme(scheme or "cheap4")) if traced else run(scheme)
    assert found.dtype == np.float32
    assert_close(found, circle(10.0), 1e-5)
