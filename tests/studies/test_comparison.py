import jax.numpy as jnp
import numpy as np
import pytest
from support import circle, oscillator, reciprocal, riccati, scipy_solve

from jaxeis import Problem, Status, compare, convergence, get_problem, get_scheme, list_problems, plot, solve

CIRCLE = Problem(oscillator, circle(0.0), 0.0, 6.0, exact=circle)


def test_a_comparison_holds_the_errors_of_plain_solves_within_each_budget():
    found = compare(["eis3a", get_scheme("rk4")], [CIRCLE, "kepler"], evals=[600, 900])
    assert found.error.shape == found.evals.shape == (2, 2, 2) and found.problems == ("problem 1", "kepler")
    assert (np.array([596, 896]) < found.evals).all() and (found.evals <= [600, 900]).all()
    kepler = get_problem("kepler")
    span = (kepler.f, kepler.y0, kepler.t0, kepler.t1)
    wanted = abs(solve(*span, steps=149, scheme="rk4").y - scipy_solve(*span).y[:, -1]).max()
    assert found.error[1, 1, 0] == pytest.approx(float(wanted), rel=1e-6)
    assert f"{wanted:.2e}" in str(found) and "geometric mean" in str(found)

    figure = plot.work_precision(found)
    figure.draw_without_rendering()
    for axis in (figure.axes[0].xaxis, figure.axes[0].yaxis):
        low, high = axis.get_view_interval()
        assert sum(low <= x.get_loc() <= high and bool(x.label1.get_text()) for x in axis.get_major_ticks()) >= 2


def test_problems_and_sets_have_names():
    assert all(isinstance(get_problem(name), Problem) for name in list_problems())
    assert get_problem("Rigid_Body") in get_problem("held_out") and "hires" in list_problems()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("accurate6", CIRCLE, [20]), "needs .* for its start"),
        (("eis2", "keplr"), "Unknown problem"),
        (([], CIRCLE), "nothing to compare"),
        (("eis2", CIRCLE, [1.5]), "positive integer"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        compare(*arguments)


def test_a_study_says_when_it_is_not_yet_asymptotic():
    early, late = (convergence(riccati, 1.0, 0.0, 4.0, x, "rk4", reciprocal) for x in ([3, 4], [200, 400]))
    assert "in theory, order 4" in str(late) and late.asymptotic and "asymptotic" not in str(late)
    assert early.asymptotic is False and "not yet asymptotic" in str(early)


def test_an_unstable_run_is_marked():
    found = compare(
        "rk4", Problem(lambda t, y, _: -100 * y, 1.0, 0.0, 1.0, exact=lambda t: jnp.exp(-100 * t)), [81, 401]
    )
    assert found.status.ravel().tolist() == [Status.UNSTABLE, Status.OK] and "unstable" in str(found)
