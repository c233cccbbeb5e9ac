"""Fast modes with little damping, which need a scheme that is A-stable and more."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import assert_close, reciprocal, riccati, scipy_solve

from benchmarks.stiff_evaluations import row_of_masses
from jaxeis import analyze, convergence, solve, step_matrix


def mount(t, y, args):
    rate, damping = args
    return rate * jnp.stack([y[1], jnp.sin(t) ** 3 - y[0] - 2 * damping * y[1]])


def test_stiff6_has_order_six_and_damps_the_whole_imaginary_axis():
    report, study = analyze("stiff6"), convergence(riccati, 1.0, 0.0, 4.0, [40, 60, 80], "stiff6", reciprocal)
    assert report.a_stable and report.damping == 0 and report.order == 6 and study.order > 5.5
    radii = abs(np.linalg.eigvals(step_matrix("stiff6", 1j * np.geomspace(5, 1e6, 300)))).max(1)
    assert radii.max() < 0.9


@pytest.mark.parametrize(
    ("f", "size", "args", "stiff", "rtol"),
    [(mount, 2, (1e3, 0.01), True, 1e-6), (mount, 2, (1e4, 1e-3), "auto", 1e-6), (row_of_masses, 20, None, True, 1e-5)],
    ids=["mount", "found unasked", "row"],
)
@pytest.mark.exhaustive(keep=["found unasked", "row"])
def test_a_lightly_damped_mode_takes_under_three_times_the_evaluations_of_radau(f, size, args, stiff, rtol):
    found = solve(f, jnp.zeros(size), 0.0, 10.0, args=args, rtol=rtol, stiff=stiff)
    radau = scipy_solve(f, np.zeros(size), 0.0, 10.0, args, "Radau", rtol)
    assert found.evals < 3 * radau.nfev
    assert_close(found.y[: size // 2], radau.y[: size // 2, -1], 1e-4)


def test_steps_grow_once_an_oscillation_has_died_away():
    matrix, ts = np.array([[0, 1], [-1, -0.02]]), np.array([100.0, 1e5])
    found = solve(lambda t, y, _: matrix @ y, jnp.array([1.0, 0]), 0.0, 1e5, ts=ts, rtol=1e-6, stiff=True)
    assert found.evals < 25_000  # SciPy's Radau takes 25,308.
    assert abs(found.ys - np.array([expm(t * matrix)[:, 0] for t in ts])).max() < 1e-5


def test_a_complex_sign_has_its_derivative_in_the_jacobian():
    def run(phase):
        def f(t, z, _):
            return 1e6 * (jnp.roll(phase(z), 1) + jnp.roll(phase(z), -1) - 2 * phase(z)) - 0.1 * z

        return solve(f, jnp.exp(0.2j * jnp.sin(jnp.arange(12.0))), 0.0, 1.0, rtol=1e-6, stiff=True)

    found, wanted = run(jnp.sign), run(lambda z: z / abs(z))
    assert found.evals < 1.2 * wanted.evals and abs(found.y - wanted.y).max() < 1e-5
