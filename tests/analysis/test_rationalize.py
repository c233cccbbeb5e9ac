from fractions import Fraction

import numpy as np
import pytest
from support import EIS_PLUS, PAPER, shared

from jaxeis import Scheme, analyze, get_scheme, load_scheme, rationalize, save_scheme
from jaxeis.schemes.scheme import coefficients_of


def typed(scheme, decimals):
    return Scheme(*(x if x is None else x.round(decimals) for x in (scheme.A, scheme.B, scheme.c, scheme.R)))


def facts(scheme):
    report = analyze(scheme)
    return report.order, report.truncation_order, report.postprocessable, report.evals_per_step


def assert_exact(found, like):
    """The conditions are written out here, and summed in fractions."""
    A, B, c, R = coefficients_of(found, exact=True)
    assert all(isinstance(x, Fraction) for part in (A, B, c, R) for x in part.flat) and facts(found) == facts(like)
    for k in range(analyze(like).truncation_order + 1):
        assert not ((c + 1) ** k - A @ c**k - k * (B @ c ** max(k - 1, 0) + R @ (c + 1) ** max(k - 1, 0))).any()
    assert abs(found.B - like.B).max() < 0.02 * abs(like.B).max()
    assert like.R is None or (found.R[like.R == 0] == 0).all()


@pytest.mark.parametrize("name", ["cheap4", "stable4", "precise9", "accurate6", "parallel5", "ssp4", "wave6"])
@pytest.mark.exhaustive(keep=["cheap4", "stable4", "precise9"])
def test_a_learned_scheme_becomes_exact_and_its_file_opens(name, tmp_path):
    assert_exact(found := rationalize(name), get_scheme(name))
    save_scheme(found, tmp_path / "exact.json")
    assert analyze(load_scheme(tmp_path / "exact.json")).tolerance == 0


@pytest.mark.parametrize("scheme", [*map(get_scheme, [*PAPER, "rk4"]), EIS_PLUS], ids=[*PAPER, "rk4", "EIS+"])
def test_a_rounded_table_gives_its_fractions_back(scheme):
    found = rationalize(typed(scheme, 10), max_denominator=50_000)
    assert all((a == b).all() for a, b in zip(*(coefficients_of(x, exact=True) for x in (found, scheme))))


@pytest.mark.parametrize("decimals", [6, 10])
def test_the_report_names_rounding_and_its_cure(decimals):
    table = typed(get_scheme("cheap4"), decimals)
    assert analyze(table).order < 5 and "rounded" in str(analyze(table)) and "rationalize" in analyze(table).note
    assert_exact(rationalize(table), get_scheme("cheap4"))
    assert analyze("cheap4").note is None and analyze(Scheme([[0.9]], [[1.0]], [0.0])).note is None


@pytest.mark.parametrize("name", ["eEIS2s4p", "eEIS4s4p", "eSSPEIS3s4p", "eEIS5s7p", "eSSPEIS4s5p"])
@pytest.mark.exhaustive(keep=["eEIS4s4p"])
def test_the_authors_schemes_keep_eis_plus(name):
    scheme = load_scheme(shared(f"published-schemes/{name}.mat"))
    assert_exact(rationalize(scheme, 10**5), scheme)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("tsit5",), "not linear"),
        (("cheap4", 1), "too small for its nodes"),
        (("cheap4", 0), "positive integer"),
        ((Scheme([[0.9]], [[1.0]], [0.0]),), "does not converge"),
    ],
)
def test_what_cannot_be_exact_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        rationalize(*arguments)


def test_latex_is_as_in_the_paper():
    text = get_scheme("eis2").to_latex()
    assert r"A &= \frac{1}{6} \begin{pmatrix} -1 & 7 \\ -1 & 7 \end{pmatrix}" in text
    assert r"B &= \frac{1}{24} \begin{pmatrix} 55 & -17 \\ 25 & 1 \end{pmatrix}" in text and "R &=" not in text
    mixed = Scheme(np.eye(2), [[1.5e-7, "-1/3"], [0.25, 0]], [0, 1])
    assert r"1.5 \times 10^{-7} & -\frac{1}{3} \\ 0.25 & 0" in mixed._repr_latex_()
