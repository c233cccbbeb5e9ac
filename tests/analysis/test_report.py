from fractions import Fraction

import numpy as np
import pytest
from support import EIS_PLUS, PAPER

from jaxeis import Scheme, analyze, get_scheme, step_matrix

PRINTED_TAU = {
    "eis2": (576, [161, 23]),
    "butcher": (48, [23, 3]),
    "eis3a": (373248, [43699, 12787, 2227]),
    "eis3b": (991440, [115733, 33623, 5573]),
    "eis3c": (46656, [5303, 1439, 119]),
}


@pytest.mark.parametrize("name", PAPER)
def test_tau_is_the_papers_and_butcher_alone_fails_c4(name):
    report, (denominator, numerators) = analyze(name), PRINTED_TAU[name]
    assert list(report.tau) == [Fraction(n, denominator) for n in numerators]
    assert report.conditions == {"C1": True, "C2": True, "C3": True, "C4": name != "butcher"}
    assert report.truncation_order == len(numerators)
    assert report.order == len(numerators) + (name != "butcher")
    assert not report.postprocessable


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounded_coefficients_keep_their_order(dtype):
    scheme = get_scheme("eis3a")
    report = analyze(Scheme(*(x.astype(dtype) for x in (scheme.A, scheme.B, scheme.c))))
    assert (report.truncation_order, report.order) == (3, 4)
    assert f"{report.tolerance:g}" in str(report)


def test_a_tiny_residual_is_seen_in_fractions_and_a_small_one_in_floats():
    A, c = [["-1/6", "7/6"]] * 2, ["1/2", 0]
    assert analyze(Scheme(A, [[Fraction(55, 24) + Fraction(1, 10**30), "-17/24"], ["25/24", "1/24"]], c)).order < 2
    assert analyze(Scheme(A, get_scheme("eis2").B + 1e-8, c)).order < 2


@pytest.mark.parametrize("number", [int, float])
@pytest.mark.parametrize(
    "A, wanted",
    [
        ([[1, 0], [0, 1]], (False, True, True)),
        ([[2, -1], [1, 0]], (False, True, False)),
        ([[1, -1], [1, -1]], (True, False, False)),
        ([[2, 0], [2, 0]], (True, False, True)),
    ],
)
def test_conditions_on_other_matrices(A, wanted, number):
    conditions = analyze(Scheme(np.array(A, number), [[1, 0], [0, 1]], [1, 0])).conditions
    assert (conditions["C1"], conditions["C2"], conditions["C3"]) == wanted


def test_stability_extents_match_closed_forms():
    euler = analyze(Scheme([[1]], [[1]], [0]))
    assert euler.real_stability == pytest.approx(2, abs=1e-5)
    assert euler.imag_stability == pytest.approx(np.sqrt(2e-9), abs=2e-6)
    assert analyze("butcher").real_stability == pytest.approx(4 / 3, abs=1e-5)
    leapfrog = Scheme([[0, 1], [1, 0]], [[2, 0], [0, 0]], [1, 0])
    assert analyze(leapfrog).imag_stability == pytest.approx(1, abs=1e-3)


def test_the_step_matrix_solves_for_R():
    z = -0.3 + 0.2j
    wanted = np.linalg.solve(np.eye(2) - z * EIS_PLUS.R, EIS_PLUS.A + z * EIS_PLUS.B)
    np.testing.assert_allclose(step_matrix(EIS_PLUS, z), wanted)
    assert analyze(EIS_PLUS).postprocessable
