import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import assert_close, decay, finite_differences, reciprocal, riccati, shared

from jaxeis import (
    Event,
    Scheme,
    SolveWarning,
    Status,
    analyze,
    convergence,
    load_scheme,
    odeint,
    plot,
    save_scheme,
    solve,
)
from jaxeis.studies.stiff_problems import ABSOLUTE, STIFF

# The first and last components at t1, from the Test Set for IVP Solvers.
REFERENCES = {
    "hires": (7.371312573325668e-4, 2.850001604814231e-3),
    "pollu": (5.646255480022769e-2, 5.682943292316392e-5),
    "rober": (2.083340149701255e-8, 0.999999979166505),
    "orego": (1.000814870318523, 132.0554942846706),
    "vdpol": (1.706167732170483, -0.8928097010247975),
}
BACKWARD_EULER = Scheme(A=[[1]], B=[[0]], c=[0], R=[[1]])


@pytest.mark.parametrize("name", STIFF)
@pytest.mark.exhaustive(keep=["hires"])
def test_the_test_set_is_solved_to_the_tolerance(name):
    problem, floor, wanted = STIFF[name], ABSOLUTE[name], np.array(REFERENCES[name])
    for tolerance in (1e-3, 1e-6, 1e-10):
        found = solve(problem.f, problem.y0, problem.t0, problem.t1, stiff=True, rtol=tolerance, atol=tolerance * floor)
        assert (abs(found.y[np.array([0, -1])] - wanted) < 10 * tolerance * (abs(wanted) + floor)).all()
        assert 0 < found.factorizations < min(1.3 * found.steps + 10, 4000)


def prothero(t, y, stiffness):
    return stiffness * (jnp.sin(t) - y) + jnp.cos(t)


@pytest.mark.parametrize("options, bound", [({"rtol": 1e-4}, 5e-4), ({"rtol": 1e-9}, 5e-9), ({"steps": 100}, 1e-7)])
def test_the_error_at_all_times_does_not_grow_with_the_stiffness(options, bound):
    ts = np.linspace(0, 10, 101)
    found = jax.vmap(lambda x: solve(prothero, 0.0, 0.0, 10.0, args=x, stiff=True, ts=ts, **options))(
        10.0 ** np.arange(10)
    )
    assert abs(found.ys - np.sin(ts)).max() < bound and found.steps.max() < 1000


def robertson(t, y, rates):
    first, second, third = rates * jnp.stack([0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]])
    return jnp.stack([third - first, first - second - third, second])


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.exhaustive(keep=["grad"])
def test_gradients_match_finite_differences(derivative):
    @jax.jit
    def loss(rates):
        return (
            solve(
                robertson, np.array([1.0, 0, 0]), 0.0, 1e3, args=rates, stiff=True, ts=[1.0, 1e3], atol=1e-13, rtol=1e-9
            )
            .ys[:, 0]
            .sum()
        )

    assert_close(derivative(loss)(jnp.ones(3)), finite_differences(loss, jnp.ones(3), 1e-3), 1e-5)


@pytest.mark.exhaustive
def test_a_derivative_at_rest_is_right():
    def end(push):
        return solve(
            lambda t, y, push: jnp.stack([push - y[0], 1e6 * (y[0] - y[1])]),
            np.zeros(2),
            0.0,
            3.0,
            args=push,
            stiff=True,
        ).y

    assert_close(jax.jacfwd(end)(0.0), np.full(2, 1 - np.exp(-3)), 1e-6)


@pytest.mark.parametrize("size", [5, 40], ids=["by hand", "by LAPACK"])
def test_a_linear_system_that_needs_pivoting_matches_its_exponential_in_lanes(size):
    random = np.random.default_rng(size)
    basis = random.normal(size=(size, size))
    matrix = basis @ np.diag(-np.geomspace(0.1, 1e5, size)) @ np.linalg.inv(basis)
    found = jax.vmap(lambda k: solve(lambda t, y, k: k * matrix @ y, np.ones(size), 0.0, 1.0, args=k, stiff=True))(
        jnp.array([1.0, 2])
    )
    assert_close(found.y, np.stack([expm(k * matrix).sum(1) for k in (1, 2)]), 1e-6)


def test_float32_complex_pytrees_and_odeint_work():
    def func(y, t):
        return {"spin": (2j - 1) * y["spin"], "follower": 1e6 * (y["spin"].real - y["follower"])}

    with jax.enable_x64(False):
        ys = odeint(func, {"spin": 1 + 0j, "follower": 0.0}, jnp.array([0.0, 1.0]), rtol=1e-5, atol=1e-5, stiff=True)
    assert (ys["spin"].dtype, ys["follower"].dtype) == (np.complex64, np.float32)
    assert_close((ys["spin"][1], ys["follower"][1]), (np.exp(2j - 1), np.cos(2) / np.e), 1e-4)


def circuit(t, y, power):
    """A decay towards an input, and a constraint that is of index 1 unless `power` is 0."""
    return jnp.stack([2 * (jnp.where(t < 1, 0, 1) - y[0]), power * y[1] ** 3 - y[0] - jnp.where(t < 1, 0, 1)])


def test_a_singular_mass_works_with_jumps_events_and_dense_output_and_bad_lanes_fail_alone():
    def run(y0, power):
        options = {"jump_ts": [1.0], "events": Event(lambda t, y, args: y[0] - 0.9, 1), "dense": True, "max_steps": 300}
        found = solve(circuit, y0, 0.0, 9.0, args=power, stiff=True, mass=np.diag([2.0, 0]), **options)
        return found, found(1.001)

    found, after = jax.vmap(run)(jnp.array([[1.0, 1], [1, 1.1], [0, 1]]), jnp.array([1.0, 1, 0]))
    assert found.status.tolist() == [Status.OK, Status.INCONSISTENT_START, Status.HIGHER_INDEX]
    level = 1 - (1 - 1 / np.e) * np.exp(-0.001)
    wanted = (1 + np.log(10 - 10 / np.e), np.array([0.9, 1.9 ** (1 / 3)]), np.array([level, (level + 1) ** (1 / 3)]))
    assert_close((found.t[0], found.y[0], after[0]), wanted, 1e-7)


def test_a_custom_vjp_gives_the_jacobian_and_a_singular_step_is_shortened():
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, bar: (bar,))
    found = solve(lambda t, y, args: same(y), 1.0, 0.0, 9.0, stiff=True, first_dt=12.640800844275783)
    assert found.y == pytest.approx(np.exp(9), rel=1e-6)


def test_the_catalogues_implicit_scheme_gains_an_order():
    report, study = analyze("peer6"), convergence(riccati, 1.0, 0.0, 4.0, [80, 120, 160], "peer6", reciprocal)
    assert (report.truncation_order, report.order, report.a_stable, report.damping) == (5, 6, False, 0)
    assert report.stability_angle == pytest.approx(85.4, abs=0.2)  # As its authors give it.
    assert study.order == pytest.approx(6, abs=0.4)


@pytest.mark.exhaustive
def test_a_sweep_on_a_stiff_problem_needs_no_formula():
    study = convergence(prothero, 0.0, 0.0, 1.0, [10, 20], BACKWARD_EULER, args=1e7)
    assert_close(study.error * 1e7, np.sin(1) / 2 / np.array([10, 20]), 2e-3)  # The truncation error over λ.


def test_the_authors_implicit_scheme_is_a_stable_and_gains_an_order():
    scheme = load_scheme(shared("published-schemes/iEIS2s3p.mat"))
    study = convergence(riccati, 1.0, 0.0, 1.0, [40, 80, 160], scheme, reciprocal)
    assert scheme.implicit and analyze(scheme).a_stable
    assert (study.truncation_order, study.order) == pytest.approx((1, 2), abs=0.15)


def test_backward_euler_follows_its_formula_and_has_a_derivative_in_its_coefficient():
    def end(scheme, rate):
        return solve(decay, 1.0, 0.0, 1.0, steps=10, scheme=scheme, args=rate, start=lambda t: 1 + 0 * t).y

    value, (by_scheme, by_rate) = jax.jit(jax.value_and_grad(end, (0, 1)))(BACKWARD_EULER, 5.0)
    assert_close((value, by_scheme.R[0, 0], by_rate), (1.5**-10, -5 * 1.5**-11, -(1.5**-11)), 1e-12)


def test_newtons_failure_is_named():
    with pytest.warns(SolveWarning, match="Newton"):  # y = 1 + y² has no real root.
        found = solve(lambda t, y, args: y * y, 1.0, 0.0, 1.0, steps=1, scheme=BACKWARD_EULER)
    assert found.status == Status.NEWTON_FAILED


def test_an_implicit_scheme_is_saved_analyzed_and_drawn(tmp_path):
    trapezoid = Scheme(A=[[1]], B=[["1/2"]], c=[0], R=[["1/2"]])
    save_scheme(trapezoid, tmp_path / "scheme.json")
    reports = [analyze(x) for x in (load_scheme(tmp_path / "scheme.json"), BACKWARD_EULER, "eis2")]
    assert [(x.order, x.a_stable, x.damping) for x in reports] == [(2, True, 1), (1, True, 0), (3, False, np.inf)]
    assert plot.stability_region(BACKWARD_EULER).axes[0].get_xlim()[1] > 2  # It is unstable in the disc |z - 1| < 1.
    with pytest.raises(ValueError, match="cannot change its step"):
        solve(riccati, 1.0, 0.0, 1.0, scheme=trapezoid)
