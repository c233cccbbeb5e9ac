from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import run_python

from jaxeis import Scheme, adams_bashforth, analyze, get_scheme, list_schemes, multistep

EYE = [[1, 0], [0, 1]]


def test_names_are_found_in_any_case_and_listed_when_unknown():
    assert get_scheme("EIS3a").name == "eis3a"
    with pytest.raises(ValueError, match="eis4.*" + ", ".join(list_schemes())):
        get_scheme("eis4")


def test_import_changes_nothing_and_coefficients_keep_their_precision():
    script = """
import sys, jax, jaxeis
scheme = jaxeis.get_scheme("eis2")
assert not jax.config.jax_enable_x64
assert not {"matplotlib", "diffrax", "optax"} & set(sys.modules)
assert jaxeis.solve(lambda t, y, args: -y, 1.0, 0, 1).y.dtype == "float32"
jax.config.update("jax_enable_x64", True)
print(float(jax.numpy.asarray(scheme.B)[0, 0]) == 55 / 24)
"""
    assert run_python("-c", script).strip() == "True"


def test_leaves_are_the_coefficients_and_schemes_stack():
    a, b = get_scheme("eis3a"), get_scheme("eis3b")
    assert [leaf.shape for leaf in jax.tree.leaves(a)] == [(3, 3), (3, 3), (3,)]
    assert jax.tree.map(lambda *x: jnp.stack(x), a, b).B.shape == (2, 3, 3)


def test_a_changed_scheme_loses_its_name_and_fractions():
    scheme = get_scheme("eis2")
    assert jax.tree.map(lambda x: x, scheme) == scheme
    moved = optax.apply_updates(scheme, jax.tree.map(lambda x: 0.01 * jnp.ones_like(x), scheme))
    assert moved.name is None
    assert not analyze(moved).error_inhibiting


def test_coefficients_may_be_lists_of_tracers_and_fractions():
    assert jax.grad(lambda x: Scheme([[x, Fraction(1, 2)], [0, 1]], EYE, [1, 0]).A.sum())(0.5) == 1


@pytest.mark.parametrize(
    "A, B, c, R, cause",
    [
        ([[1, 0]], EYE, [1, 0], None, r"A has shape \(1, 2\)"),
        (EYE, np.eye(3), [1, 0], None, r"B has shape \(3, 3\)"),
        (EYE, EYE, [[1, 0]], None, "c has shape"),
        (EYE, [[1, 0], [1]], [1, 0], None, "B is ragged"),
        (EYE, EYE, [1, 0], [[0, 1], [0, 0]], "above its diagonal"),
        (EYE, EYE, [1, np.nan], None, r"c\[1\].*finite"),
        (EYE, EYE, [1j, 0], None, r"c\[0\].*real"),
    ],
)
def test_bad_coefficients_are_named(A, B, c, R, cause):
    with pytest.raises(ValueError, match=cause):
        Scheme(A, B, c, R)


def test_adams_bashforth_has_the_textbook_weights_and_error_constant():
    scheme = adams_bashforth(4)
    np.testing.assert_allclose(scheme.B[0], np.array([55, -59, 37, -9]) / 24)
    report = analyze(scheme)
    assert list(report.tau) == [Fraction(251, 720), 0, 0, 0]
    assert (report.truncation_order, report.order, report.evals_per_step) == (4, 4, 1)
    assert report.real_stability == pytest.approx(0.3, abs=1e-4)


def test_dahlquists_unstable_method_has_no_order():
    report = analyze(multistep([5, -4], [2, 4]))
    assert (report.truncation_order, report.order, report.zero_stable) == (3, 0, False)
