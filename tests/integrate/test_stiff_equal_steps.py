import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import assert_close, finite_differences, reciprocal, riccati, scipy_solve

from jaxeis import Status, get_scheme, solve


def robertson(t, y, rate):
    slow, fast = rate * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.stack([-slow, slow - fast, fast])


def rod(t, u, rate):
    padded = jnp.pad(u, 1)
    return rate * (len(u) + 1) ** 2 * (padded[2:] - 2 * u + padded[:-2])


def rod_solution(size, rate, t, dtype=float):
    """Two modes, of which the second has a zero in the middle of an odd grid."""
    x, modes = np.arange(1, size + 1) / (size + 1), np.array([[2], [4]])
    decays = rate * 4 * (size + 1) ** 2 * np.sin(modes * np.pi / 2 / (size + 1)) ** 2
    return (np.exp(-decays * t) * np.sin(modes * np.pi * x)).sum(0).astype(dtype)


def test_a_spring_that_the_steps_do_not_resolve_stays_damped():
    def mount(t, y, rate):
        return jnp.stack([y[1], -(rate**2) * (y[0] - jnp.sin(t)) - 0.02 * rate * y[1]])

    rates = np.geomspace(40, 400, 8)
    found = jax.vmap(lambda x: solve(mount, jnp.array([0.0, 1]), 0.0, 100.0, dt=0.1, stiff=True, args=x).y[0])(rates)
    assert_close(found, (rates**2 / (rates**2 - 1 + 0.02j * rates) * np.exp(100j)).imag, 1e-4)


def test_robertsons_problem_is_right_at_any_number_of_steps():
    counts, wanted = (
        jnp.array([10, 20, 50, 100, 200, 400, 800]),
        scipy_solve(robertson, [1, 0, 0], 0, 40, 0.04, "Radau", 1e-10),
    )
    found = jax.vmap(
        lambda n: solve(robertson, jnp.array([1.0, 0, 0]), 0.0, 40.0, n, args=0.04, stiff=True, max_steps=800)
    )(counts)
    np.testing.assert_allclose(found.y, np.tile(wanted.y[:, -1], (7, 1)), rtol=1e-3)


def test_the_start_magnifies_no_mode_and_output_stays_bounded():
    rates = -np.outer(np.geomspace(0.1, 1e9, 40), np.exp(1j * np.linspace(0, np.pi / 2, 4))).ravel()
    ts = np.linspace(0, 2.76, 50)
    found = jax.vmap(lambda z: solve(lambda t, y, z: z * y, 1.0 + 0j, 0.0, 2.76, 1, args=z, stiff=True, ts=ts))(rates)
    sizes = abs(found.ys).reshape(40, 4, -1)
    assert found.ok.all() and sizes[:, :3].max() <= 1 + 1e-9
    assert sizes[:, 3, ts < 1.76].max() < 2  # Undamped modes in the first block, which is interpolated.


def test_an_undamped_mode_grows_by_under_a_percent_from_entry_to_entry_of_the_start():
    nodes = get_scheme("stiff6").c
    ts, rates = nodes - nodes.min(), 1j * np.geomspace(0.1, 1e3, 200)
    found = jax.vmap(lambda z: solve(lambda t, y, z: z * y, 1.0 + 0j, 0.0, ts[-1] + 1, 1, args=z, stiff=True, ts=ts))(
        rates
    )
    assert 1 < abs(found.ys[:, 1:] / found.ys[:, :-1]).max() < 1.01


def test_output_has_the_schemes_order():
    ts = np.linspace(0, 1, 2001)
    coarse, fine = (solve(riccati, 1.0, 0.0, 1.0, n, stiff=True, ts=ts) for n in (40, 80))
    gain = abs(coarse.ys - reciprocal(ts)).max() / abs(fine.ys - reciprocal(ts)).max()
    assert np.log(gain) / np.log(coarse.dt / fine.dt) == pytest.approx(6, abs=0.4)


def test_a_start_that_does_not_converge_fails():
    found = jax.jit(lambda: solve(lambda t, y, _: -jnp.sign(y), 0.1, 0.0, 9.0, 3, stiff=True))()
    assert found.status == Status.NEWTON_FAILED and found.last_t == 0


@pytest.mark.exhaustive(keep=["20001-float64-1e-06"])
@pytest.mark.parametrize("size, dtype, tolerance", [(20_001, "float64", 1e-6), (201, "float32", 1e-4)])
def test_a_long_rod_has_a_sparse_jacobian(size, dtype, tolerance, caplog):
    with caplog.at_level(logging.INFO, "jaxeis"):
        found = solve(rod, rod_solution(size, 1, 0, dtype), 0.0, 0.01, 10, args=1.0, stiff=True)
    assert_close(found.y, rod_solution(size, 1, 0.01), tolerance)
    assert "Sparse" in caplog.text


@pytest.mark.exhaustive(keep=["own"])
@pytest.mark.parametrize("kind", ["found", "given", "own"])
def test_values_and_derivatives_do_not_depend_on_the_linear_solver(kind):
    """The user's own solve has only the stiff part of the Jacobian."""
    size = 9
    stiff, rest = jax.jacfwd(rod, 1)(0.0, np.zeros(size), 1.0), 30 * np.eye(size, k=1)
    options = {
        "found": {},
        "given": {"sparsity": np.asarray(stiff)},
        "own": {"linear_solve": lambda h, b, t, y, rate: jnp.linalg.solve(np.eye(size) - h * rate * stiff, b)},
    }[kind]

    def f(t, u, rate):
        return rod(t, u, rate) + 30 * jnp.pad(u[1:], (0, 1))

    def exact(rate):
        return expm(0.05 * (rate * np.asarray(stiff) + rest))[0] @ y0

    y0 = rod_solution(size, 1, 0)
    found = jax.jit(jax.value_and_grad(lambda x: solve(f, y0, 0.0, 0.05, 100, args=x, stiff=True, **options).y[0]))(1.0)
    assert_close(found, (exact(1.0), finite_differences(exact, 1.0)), 1e-8)


@pytest.mark.exhaustive(keep=["False"])
@pytest.mark.parametrize("own_rule", [False, True])
def test_a_second_derivative_goes_through_newtons_method(own_rule):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, bar: (bar,))
    f = (lambda t, y, _: -(same(y) ** 2)) if own_rule else riccati
    found = jax.grad(jax.grad(lambda y0: solve(f, y0, 0.0, 1.0, 60, stiff=True).y))(1.0)
    assert found == pytest.approx(-0.25, rel=1e-7)
