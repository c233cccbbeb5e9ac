"""Sparse Jacobians, the user's own linear solve, and stiff="auto"."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm
from support import assert_close, duffing, finite_differences, scipy_solve

from jaxeis import Event, Status, odeint, solve

CELLS = 120
WAVE = np.sin(2 * np.pi * np.arange(CELLS) / CELLS)
RATE = 1e3 * (2 * np.cos(2 * np.pi / CELLS) - 2)
"""That at which `heat` damps the wave."""
RING = sparse.csr_array(np.eye(CELLS) + np.roll(np.eye(CELLS), 1, 0) + np.roll(np.eye(CELLS), -1, 0))


def heat(t, y, k):
    return 1e3 * k * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1))


def spectral(shift, b, t, y, k):
    rates = 1e3 * k * (2 * jnp.cos(2 * jnp.pi * jnp.fft.rfftfreq(CELLS)) - 2)
    return jnp.fft.irfft(jnp.fft.rfft(b) / (1 - shift * rates), CELLS)


@pytest.mark.parametrize("options", [{}, {"linear_solve": spectral}], ids=["sparse", "spectral"])
@pytest.mark.exhaustive(keep=["sparse"])
def test_lanes_with_a_jump_and_an_event_have_their_closed_forms_gradient(options):
    def halved(k):
        dose = {"jump_ts": [0.1], "on_jump": lambda i, y, k: 2 * y}
        low = Event(lambda t, y, k: y[CELLS // 4] - 0.5)
        return solve(heat, WAVE, 0.0, 9.0, args=k, stiff=True, events=low, **dose, **options).t

    times, gradient = jax.jvp(jax.vmap(halved), (rates := jnp.array([1.0, 2.0]),), (jnp.ones(2),))
    assert_close((times, gradient), (-np.log(4) / RATE / rates, np.log(4) / RATE / rates**2), 1e-6)


def test_with_linear_solve_f_needs_no_derivative_even_where_its_stiffness_ends():
    def rate(t):
        return jnp.where(t < 1, 1e6, 0)

    def f(t, y, _):
        return -rate(t) * jax.pure_callback(np.subtract, y, y, jnp.cos(t), vmap_method="sequential") - jnp.sin(t)

    def linear_solve(shift, b, t, y, _):
        return b / (1 + shift * rate(t))

    assert_close(solve(f, 1.0, 0.0, 3.0, rtol=1e-7, stiff=True, linear_solve=linear_solve).y, np.cos(3), 1e-5)


def test_fifty_thousand_unknowns_in_a_row_need_few_factorizations():
    size = 50_000
    y0, speed = np.sin(np.pi * np.arange(1, size + 1) / (size + 1)), 0.1 * size**2
    found = solve(lambda t, y, _: speed * jnp.diff(jnp.pad(y, 1), 2), y0, 0.0, 1.0, stiff=True, rtol=1e-5)
    assert_close(found.y, y0 * np.exp(-4 * speed * np.sin(np.pi / (2 * size + 2)) ** 2), 1e-4)
    assert found.factorizations < 60


@pytest.mark.exhaustive
def test_a_network_with_a_hub_has_the_gradient_of_finite_differences():
    others = np.arange(1, 13)

    def f(t, y, k):
        binding = 50 * k[others % 3] * y[0] * y[others] - y[others + 12]
        return jnp.zeros(25).at[others].add(-binding).at[others + 12].add(binding).at[0].add(-binding.sum())

    @jax.jit
    def loss(k):
        return (solve(f, np.linspace(1, 0, 25), 0.0, 2.0, args=k, stiff=True, ts=[0.1, 2.0], rtol=1e-10).ys ** 2).sum()

    k = jnp.array([1.0, 3, 20])
    assert_close(jax.grad(loss)(k), finite_differences(loss, k, 1e-3), 1e-5)


def test_a_sparse_singular_mass_whose_constraints_are_off_the_diagonal():
    def f(t, y, args):  # Each constraint's row fixes another cell's flux.
        u, flux = y[:CELLS], y[CELLS:]
        return jnp.concatenate([2e3 * (flux - jnp.roll(flux, 1)), jnp.roll(flux - (jnp.roll(u, -1) - u), 7)])

    mass = sparse.diags_array(np.repeat([2.0, 0], CELLS))
    found = solve(f, np.append(WAVE, 0 * WAVE), 0.0, 0.5, stiff=True, mass=mass, initialize=True).y
    assert_close(found, np.append(WAVE, np.roll(WAVE, -1) - WAVE) * np.exp(0.5 * RATE), 1e-6)


def test_a_pivot_that_passes_through_zero_costs_steps_and_not_the_result():
    matrix = np.kron(np.eye(6), [[40.0, -900], [900, -60]])
    found = solve(lambda t, y, _: matrix @ y + 1, np.zeros(12), 0.0, 3.0, stiff=True, rtol=1e-7).y
    assert_close(found, np.linalg.solve(matrix, (expm(3 * matrix) - np.eye(12)).sum(1)), 1e-6)


def test_sparsity_serves_traced_indices():
    def end(left):
        def f(t, y, left):
            return 1e3 * (y[left] - 2 * y + jnp.roll(y, -1))

        return solve(f, WAVE, 0.0, 1.0, args=left, stiff=True, sparsity=RING).y

    assert_close(jax.jit(end)(np.roll(np.arange(CELLS), 1)), WAVE * np.exp(RATE), 1e-6)


@pytest.mark.parametrize(
    "options",
    [{"sparsity": np.eye(CELLS)}, {"linear_solve": lambda shift, b, t, y, k: k[1] * b}],
    ids=["sparsity", "linear_solve"],
)
@pytest.mark.exhaustive(keep=["sparsity"])
def test_a_wrong_pattern_or_a_poor_solve_costs_steps_or_is_named(options):
    def run(k):
        return solve(lambda t, y, k: heat(t, y, k[0]), WAVE, 0.0, 1.0, args=k, stiff=True, max_steps=1500, **options)

    cases = jnp.array([[0.02, 1], [1e3, 1], [1, 1e-6], [1, 0]])
    found = jax.vmap(run)(cases)
    assert found.ok[0] and set(found.status.tolist()) == {Status.OK, Status.LINEAR_SOLVE_FAILED}
    assert_close(found.y[found.ok], (WAVE * np.exp(RATE * cases[:, :1]))[found.ok], 1e-4)


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (lambda t, y, _: y.mean() - y, {"y0": np.ones(20_000)}, "linear_solve"),
        (lambda t, y, _: sum(jnp.roll(y, 1, k) for k in range(3)), {"y0": np.ones((60, 60, 60))}, "linear_solve"),
        (lambda t, y, _: y.mean() - y, {"y0": np.ones(20_000), "steps": 9}, "linear_solve"),
        (heat, {"sparsity": np.eye(3)}, "shape"),
        (heat, {"sparsity": RING, "linear_solve": spectral}, "sparsity applies"),
        (heat, {"linear_solve": spectral, "stiff": False}, "stiff=True"),
        (heat, {"mass": np.eye(WAVE.size), "steps": 9}, "adaptive"),
        (heat, {"linear_solve": lambda shift, b, t, y, k: b[1:]}, "linear_solve returned shape"),
        (heat, {"stiff": "auto", "steps": 9}, "adaptive"),
        (heat, {"stiff": "maybe"}, "True, False or"),
    ],
)
def test_bad_input_is_refused(f, options, message):
    with pytest.raises(ValueError, match=message):
        solve(f, **{"y0": WAVE, "t0": 0.0, "t1": 1.0, "args": 1.0, "stiff": True} | options)


def relaxing(t, y, rate):
    return rate * (jnp.sin(t) - y) + jnp.cos(t)


def test_each_lane_finds_out_for_itself_whether_it_is_stiff():
    rates, tolerances = (x.ravel() for x in np.meshgrid([0.1, 1, 1e4, 1e8], [1e-3, 1e-6, 1e-10]))

    def run(stiff):
        return jax.vmap(lambda k, x: solve(relaxing, 1.0, 0.0, 30.0, args=k, rtol=x, stiff=stiff, max_steps=9999))(
            rates, tolerances
        )

    found, explicit, implicit, mild = run("auto"), run(False), run(True), rates < 10
    assert (abs(found.y - np.sin(30) - np.exp(-30 * rates)) < 10 * tolerances).all()
    assert (found.factorizations[mild] == 0).all() and (found.evals <= 1.1 * explicit.evals)[mild].all()
    assert (found.evals <= 1.5 * implicit.evals + 500)[~mild].all()


def test_it_switches_at_a_known_loose_tolerance_too():
    def run(rate):
        found = solve(relaxing, 1.0, 0.0, 3.0, args=rate, rtol=1e-3, ts=np.linspace(1, 3, 7), stiff="auto")
        return found.ys, found.factorizations

    ys, factorizations = jax.vmap(run)(rates := np.array([1.0, 1e6]))
    assert_close(ys, np.sin(ts := np.linspace(1, 3, 7)) + np.exp(-np.outer(rates, ts)), 5e-3)
    assert factorizations[0] == 0 < factorizations[1]


@pytest.mark.exhaustive
def test_odeint_switches_and_has_a_gradient_across_the_switch():
    def end(size):
        return odeint(
            lambda y, t: relaxing(t, y / size, 10 ** (2 * t)) * size, 0.0, jnp.array([0.0, 4.0]), stiff="auto"
        )[1]

    assert_close(jax.value_and_grad(end)(2.0), (2 * np.sin(4), np.sin(4)), 1e-6)


@pytest.mark.exhaustive
def test_an_oscillator_stays_explicit_at_any_tolerance():
    def run(stiff):
        return jax.vmap(lambda x: solve(duffing, np.ones(2), 0.0, 200.0, args=1.0, rtol=x, stiff=stiff))(
            10.0 ** -np.arange(2, 12)
        )

    assert (run("auto").evals <= 1.1 * run(False).evals).all()


def test_it_changes_back_when_the_stiffness_has_passed_and_has_a_gradient_across():
    def f(t, y, size):
        rate = 0.5 + 1e5 * jnp.exp(-((t - 10) ** 2))
        return jnp.stack([y[1], -y[0], rate * (size * y[0] - y[2]) + size * y[1]])

    def run(size):
        found = solve(f, jnp.array([1, 0, size]), 0.0, 100.0, args=size, rtol=1e-7, stiff="auto")
        return found.y[2], found

    (value, found), gradient = jax.value_and_grad(run, has_aux=True)(2.0)
    assert_close((value, gradient), (2 * np.cos(100), np.cos(100)), 1e-5)
    assert 0 < found.factorizations < found.steps / 3
    assert run(2.0)[1].evals < 1.5 * scipy_solve(f, [1, 0, 2], 0, 100, 2.0, "LSODA", 1e-7).nfev


def test_a_network_that_is_a_quarter_full_is_native_and_so_are_its_many_tangents():
    size, random = 40, np.random.default_rng(0)
    a, b, c = random.integers(size, size=(3, 110))
    rates, y0 = 10 ** random.uniform(-1, 3, len(a)), random.uniform(1, 2, size)

    def f(t, y, rates):
        flux = rates * y[a] * y[b] / (1 + y[b])
        return (0.1 * (1 - y)).at[a].add(-flux).at[c].add(flux)

    def scaled(logs):
        return rates * jnp.exp(jnp.resize(logs, len(a)))

    def end(logs):
        return solve(f, y0, 0.0, 2.0, args=scaled(logs), stiff=True, native=True).y

    assert 0.15 < np.mean(jax.jacfwd(f, 1)(0.0, jnp.asarray(y0), rates) != 0) < 0.3
    along, found = random.normal(size=45), jax.jacfwd(end)(jnp.zeros(45))
    ends = [scipy_solve(f, y0, 0, 2, scaled(h * along), "LSODA", 1e-12) for h in (1e-4, -1e-4)]
    assert_close(found @ along, (ends[0].y[:, -1] - ends[1].y[:, -1]) / 2e-4, 1e-5)
