import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import expm
from support import circle, geometric_mean, held_out, oscillator, reciprocal, riccati, scipy_solve

from jaxeis import Problem, adams_bashforth, analyze, get_scheme, learn, runge_kutta, solve
from jaxeis.learning.family import Family, Point
from jaxeis.learning.methods import first_order
from jaxeis.learning.penalties import Limits, is_stable
from jaxeis.learning.progress import Progress
from jaxeis.schemes.scheme import coefficients_of
from jaxeis.studies.problems import HELD_OUT, PAPER

RICCATI = Problem(riccati, 1.0, 0.0, 2.0, exact=reciprocal)
CIRCLE = Problem(oscillator, np.array([1.0, 0.0]), 0.0, 6.0, exact=circle)


@pytest.mark.exhaustive
def test_learning_from_eis3a_doubles_its_accuracy_on_unseen_problems():
    result = learn([RICCATI, PAPER["van_der_pol"]], init="eis3a")
    assert analyze(result.scheme).order == 4 and result.history[-1] < result.history[0]
    before, after = (held_out().errors(held_out().solve(scheme, 400).y) for scheme in ("eis3a", result.scheme))
    assert geometric_mean(before / after) > 2


def test_learning_for_a_tolerance_saves_evaluations_on_a_fresh_start():
    with pytest.warns(UserWarning, match="no better than the default on held-back starts"):
        result = learn(CIRCLE, init="wide3", rtol=1e-7, iterations=1, polish=300)

    def cost(scheme):
        tolerances = np.geomspace(1e-8, 1e-5, 8)
        found = jax.vmap(lambda rtol: solve(oscillator, circle(1.0), 0.0, 6.0, scheme=scheme, rtol=rtol))(tolerances)
        errors = np.linalg.norm(found.y - circle(7.0), axis=1)
        return np.exp(np.polyval(np.polyfit(np.log(errors), np.log(found.evals), 1), np.log(1e-7)))

    assert cost(result.scheme) < 0.85 * cost("wide3")
    assert result.cost > 1.5 and cost(result.scheme) > 1.5 * cost(None)  # Order 4 is no match for order 7 here.


@pytest.mark.exhaustive
def test_a_tailored_scheme_is_about_as_good_at_output_times_on_equal_steps():
    model = HELD_OUT["rigid_body"]
    result, span = learn(model, init="accurate6", rtol=1e-7), (model.f, model.y0, model.t0, model.t1)
    ts = np.linspace(model.t0, model.t1, 41)
    wanted, steps = scipy_solve(*span, t_eval=ts).y.T, int(solve(*span, rtol=1e-7).steps)
    own, usual = (abs(solve(*span, steps=steps, scheme=x, ts=ts).ys - wanted).max() for x in (result.scheme, None))
    assert result.cost < 0.95 and own < 2 * usual


def test_where_stability_limits_the_step_the_companion_is_learned_too():
    rates = np.array([[0.0, 1, 0], [-1, 0, 0], [60, 0, -60]])
    problem = Problem(lambda t, y, args: rates @ y, np.array([1.0, 0, 1]), 0.0, 4.0)
    result = learn(problem, init="cheap4", rtol=1e-3, iterations=1, polish=20)
    found, alone = (solve(problem.f, problem.y0, 0, 4, scheme=x, rtol=1e-3) for x in (result.scheme, "cheap4"))
    assert result.scheme.companion.B.tolist() != get_scheme("stable4").B.tolist()
    assert found.evals < 0.7 * alone.evals and abs(found.y - expm(4 * rates) @ problem.y0).max() < 1e-2


def test_learning_for_shocks_keeps_the_coefficient_at_the_highest_order_that_can():
    """Three stages reach 1.2 at order 3, and no more than 1 at order 4."""
    result = learn(CIRCLE, stages=3, ssp=1.1, starts=6, iterations=20, steps=30)
    A, B, R = (getattr(result.scheme, x) for x in "ABR")
    T = 1.1 * np.block([[np.zeros((3, 6))], [B, R]])
    assert np.linalg.solve(np.eye(6) + T, np.hstack([np.vstack([np.eye(3), A]), T])).min() > -1e-12
    assert analyze(result.scheme).order == 3 and result.history[-1] < result.history[0]


@pytest.mark.exhaustive
def test_a_coefficient_out_of_reach_gives_the_best_with_a_warning():
    with pytest.warns(UserWarning, match="SSP coefficient is .*, below 2.9"):
        scheme = learn(CIRCLE, stages=3, ssp=2.9, truncation_order=2, starts=6, iterations=2, steps=30).scheme
    assert 1.1 < analyze(scheme).ssp_coefficient < 2.9


@pytest.mark.parametrize("stages", [2, 5, 8])
@pytest.mark.parametrize("parallel", [False, True])
def test_every_point_of_the_family_gains_an_order(stages, parallel):
    family = Family(stages, parallel, stages - 1)
    report = analyze(family.scheme(family.random(jax.random.key(stages)), None))
    assert (report.truncation_order, report.order) == (stages, stages + 1)


@pytest.mark.parametrize("spare", [1, 2])
def test_a_lower_truncation_order_still_gains_one(spare):
    family = Family(5, False, 4, spare=spare)
    point = family.random(jax.random.key(0))._replace(B=np.random.default_rng(0).normal(size=5 * spare))
    report = analyze(family.scheme(point, None))
    assert (report.truncation_order, report.order) == (5 - spare, 6 - spare)


@pytest.mark.exhaustive(keep=["5-20"])
@pytest.mark.parametrize("steps", [20, 21, 25])
@pytest.mark.parametrize("extent", [5, 6, 7])
def test_a_companion_keeps_the_nodes_and_reaches_far_beyond_its_start(extent, steps):
    options = {"hold_nodes": True, "truncation_order": 3, "stability": (extent, 0), "iterations": 1, "polish": 500}
    scheme = learn(CIRCLE, init="cheap4", steps=steps, **options).scheme
    np.testing.assert_array_equal(scheme.c, get_scheme("cheap4").c)
    z = -np.linspace(0, extent, 100 * extent)[:, None, None]
    assert abs(np.linalg.eigvals(np.linalg.solve(np.eye(4) - z * scheme.R, scheme.A + z * scheme.B))).max() < 1 + 1e-9
    assert analyze(scheme).order == 4


@pytest.mark.parametrize(("b", "stable"), [(1 / 8 + 1e-6, True), (1 / 8 - 1e-6, False)])
def test_a_narrow_unstable_stretch_breaks_the_limits(b, stable):
    """A step multiplies by 1 + z + b z². For b just under 1/8, that is below -1 on a stretch of 0.02 about z = -4."""
    scheme = coefficients_of(runge_kutta([[0, 0], [b, 0]], [0, 1], [0, b]))
    assert is_stable(scheme, Limits(7.3, 0.0, 4.0)) == stable
    assert is_stable(scheme, Limits(3.9, 0.0, 4.0)) and not is_stable(scheme, Limits(3.9, 0.1, 4.0))


def test_the_family_around_eis2_holds_eis2():
    family, point = Family.around(get_scheme("eis2"))
    np.testing.assert_allclose(family.scheme(point._replace(a=np.array([0.3, 0.1])), None).B, get_scheme("eis2").B)


@pytest.mark.exhaustive
def test_a_search_from_nothing_keeps_its_limits():
    limits = {"stability": (1.2, 0.8), "max_coefficient": 2.5}
    with jax.enable_x64(False):
        scheme = learn(CIRCLE, stages=3, seed=1, starts=8, iterations=30, polish=200, steps=40, **limits).scheme
    report = analyze(scheme)
    assert report.order >= 4 and report.real_stability >= 1.2 and report.imag_stability >= 0.8
    assert max(abs(scheme.B).max(), abs(scheme.R).max(), abs(scheme.A[0]).sum()) <= 2.5


@pytest.mark.exhaustive
def test_steps_that_diverge_do_not_lose_the_best_scheme():
    spin = Problem(lambda t, y, args: {"z": 1j * y["z"] * abs(y["z"]) ** 2}, {"z": 1 + 0j}, 0.0, 6.0)
    result = learn(
        spin, init="eis3a", optimizer=optax.sgd(100.0), iterations=10, steps=60, error=lambda e: jnp.abs(e).mean()
    )
    assert np.isfinite(result.history).all() and result.history[-1] <= result.history[0]
    assert analyze(result.scheme).order == 4


def bowl(point):
    return sum(((x - 1) ** 2).sum() for x in point)


SOPHIA, SAM = optax.contrib.sophia(0.05, b1=0.5, weight_decay=0.0), optax.contrib.sam(optax.sgd(0.2), optax.sgd(0.01))


@pytest.mark.parametrize("optimizer", [optax.lookahead(optax.sgd(0.2), 3, 0.5), SOPHIA], ids=["lookahead", "sophia"])
def test_an_optimizer_with_another_interface_is_refused(optimizer):
    method, points = first_order(optimizer, bowl), Point(*np.zeros((4, 1, 2)))
    with pytest.raises(TypeError, match="must take the call"):
        method.advance(method.init(points, None), points, *jax.vmap(jax.value_and_grad(bowl))(points))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(0.2),
        optax.lbfgs(),
        optax.GradientTransformation(*SAM),
        optax.GradientTransformationExtraArgs(
            SOPHIA.init, lambda *x, value_fn, **_: SOPHIA.update(*x, obj_fn=value_fn)
        ),
    ],
    ids=["sgd", "lbfgs", "wrapped sam", "wrapped sophia"],
)
def test_an_optax_optimizer_finds_the_bottom_of_a_bowl(optimizer):
    method, points = first_order(optimizer, bowl), Point(*np.zeros((4, 1, 2)))
    state, differentiate = method.init(points, None), jax.jit(jax.vmap(jax.value_and_grad(bowl)))
    for _ in range(100):
        state, points = method.advance(state, points, *differentiate(points))
    np.testing.assert_allclose(points, 1, atol=0.1)


def test_ctrl_c_keeps_the_best_scheme_and_progress_is_shown(monkeypatch, capsys):
    advance, calls = Progress.advance, iter(range(20, -1, -1))

    def interrupting(self, loss):
        advance(self, loss)
        if next(calls) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "advance", interrupting)
    result = learn(RICCATI, init="eis3c", steps=30, progress=True)
    assert result.interrupted and len(result.history) == 21 and result.history[-1] < result.history[0]
    assert analyze(result.scheme).order == 4
    assert "train:" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options, cause",
    [
        ({}, "one of init"),
        ({"stages": 9}, "2 to 8"),
        ({"stages": 3, "error": "mean"}, "Unknown error measure"),
        ({"stages": 3, "stability": (1, -1)}, "stability must be"),
        ({"stages": 3, "stability": (1e5, 0)}, "two numbers from 0 to 200"),
        ({"stages": 3, "problems": []}, "jaxeis.Problem"),
        ({"init": "eis2", "steps": 1}, "at least 2"),
        ({"init": "accurate6", "rtol": 1e-7, "steps": 50}, "Both rtol and steps"),
        ({"init": adams_bashforth(3), "rtol": 1e-7}, "init cannot change its step"),
        ({"init": "accurate6", "rtol": 0.0}, "rtol must be"),
        ({"stages": 3, "ssp": 3.5}, "3 stages stay below 3"),
        ({"stages": 3, "ssp": -1}, "ssp must be a positive"),
        ({"stages": 3, "ssp": 1.5, "parallel": True}, "R=None stays below 1"),
        ({"stages": 3, "ssp": 1, "rtol": 1e-6}, "ssp holds on equal steps"),
        ({"stages": 3, "hold_nodes": True}, "Give init"),
        ({"stages": 3, "truncation_order": 4}, "truncation_order must be"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        learn(**{"problems": RICCATI} | options)


@pytest.mark.parametrize(
    "options, order",
    [
        ({"init": "eis3a", "steps": 60, "polish": 0}, 4),
        ({"init": "cheap4", "rtol": 1e-5, "polish": 0}, 5),
        ({"init": "stiff6", "implicit": True}, 6),
    ],
    ids=["steps", "rtol", "implicit"],
)
@pytest.mark.exhaustive(keep=["steps"])
@pytest.mark.filterwarnings("ignore:The learned scheme is no better")
def test_a_problem_in_float32_is_learned_on_with_float64_off(options, order):
    turn = np.array([[0.0, 1], [-1, 0]])

    def f(t, y, rate):
        return jax.lax.mul(rate, turn @ y)  # Unlike `*`, this needs one dtype on both sides.

    with jax.enable_x64(False):
        problem = Problem(f, jnp.array([1.0, 0]), 0.0, 3.0, args=jnp.ones(2))
        solve(f, problem.y0, 0.0, 3.0, args=problem.args)
        scheme = learn(problem, iterations=1, **options).scheme
        found = solve(f, problem.y0, 0.0, 3.0, scheme=scheme, args=problem.args).y
        assert analyze(scheme).order == order and found.dtype == np.float32
    np.testing.assert_allclose(found, [np.cos(3), -np.sin(3)], atol=1e-4)
