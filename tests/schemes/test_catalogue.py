import hashlib
import json
import shlex
from fractions import Fraction

import diffrax
import jax
import numpy as np
import pytest
from support import LEARNED, ROOT, geometric_mean, held_out, reciprocal, riccati, scipy_solve, shared

from jaxeis import analyze, convergence, get_scheme, load_scheme, solve
from jaxeis.cli import _parser
from jaxeis.studies.problems import VARYING

# A name keeps its coefficients. Better ones get a new name.
FINGERPRINTS = {
    "accurate6": "a641e9d6b0d7",
    "stable6": "8c75d2bf538b",
    "cheap4": "b6701d39c135",
    "wide3": "5389bb24ac20",
    "parallel5": "5ef76fe40e94",
    "stable4": "83a6ba005726",
    "wave6": "ec3e84aa9671",
    "wave4": "ba92bd42c7e7",
    "precise9": "4e24311f9d97",
    "stable7": "b14e6d4a02ad",
    "stiff6": "a26f9a81defa",
    "ssp4": "48cfa8466a0c",
    "ssp5": "79596310942b",
}
ORDERS = {"accurate6": 7, "stable6": 6, "cheap4": 5, "wide3": 4, "parallel5": 6, "stable4": 4, "ssp4": 4, "ssp5": 5}
ORDERS |= {"wave6": 6, "wave4": 4, "precise9": 9, "stable7": 7}


def errors_of(scheme, problems=None, **options):
    """At 600 and 1200 evaluations, from an exact first block; shape (2, problems)."""
    problems, scheme = problems or held_out(), get_scheme(scheme) if isinstance(scheme, str) else scheme
    counts = [evals // scheme.stages - (scheme.R is not None) for evals in (600, 1200)]
    runs = [problems.solve(scheme, steps, start=problems.exact, **options) for steps in counts]
    return np.array([problems.errors(run.y) for run in runs])


def peer_errors(solver, steps):
    problems = held_out()
    term = diffrax.ODETerm(problems.f)
    run = jax.jit(lambda n: diffrax.diffeqsolve(term, solver, 0.0, 1.0, 1 / n, problems.y0).ys[0])
    return np.array([problems.errors(run(n)) for n in steps])


@pytest.mark.parametrize("name", LEARNED)
def test_a_learned_scheme_meets_its_order_conditions_in_exact_arithmetic(name):
    scheme = get_scheme(name)
    given = (scheme.A, scheme.B, scheme.c, 0 * scheme.A if scheme.R is None else scheme.R)
    A, B, c, R = (np.vectorize(Fraction, otypes=[object])(x) for x in given)

    def residual(k):
        return (c + 1) ** k - A @ c**k - (k * B @ c ** (k - 1) + k * R @ (c + 1) ** (k - 1) if k else 0)

    within = 1e-12 * max(abs(c).max(), 1) ** ORDERS[name]  # The terms of a long history are that much larger.
    assert max(abs(residual(k)).max() for k in range(ORDERS[name])) < within
    assert abs(A[-1] @ residual(ORDERS[name])) < within * abs(A[-1]).sum()


@pytest.mark.parametrize("name", LEARNED)
@pytest.mark.exhaustive(keep=["accurate6", "cheap4", "precise9", "ssp4"])
def test_a_learned_scheme_shows_its_order_in_a_sweep(name):
    steps = [16, 24, 32] if name in ("accurate6", "stable6", "wave6") else [48, 64, 96]  # Short of round-off.
    steps = [24, 32, 48] if name in ("precise9", "stable7") else steps
    study = convergence(riccati, 1.0, 0.0, 2.0, steps, name, reciprocal)
    assert analyze(name).order == ORDERS[name] < study.order + 0.4


@pytest.mark.parametrize("name", [*LEARNED, "stiff6"])
def test_a_learned_scheme_keeps_its_coefficients_and_its_command(name):
    scheme, text = get_scheme(name), (ROOT / "jaxeis/schemes/learned" / f"{name}.json").read_text()
    data = b"".join(leaf.astype("<f8").tobytes() for leaf in jax.tree.leaves(scheme))
    assert hashlib.sha256(data).hexdigest()[:12] == FINGERPRINTS[name]
    runs = [_parser().parse_args(shlex.split(line)[1:]) for line in json.loads(text)["command"].split(" && ")]
    assert (runs[0].stages or get_scheme(runs[0].init).stages, runs[-1].out) == (scheme.stages, f"{name}.json")
    assert [run.init for run in runs[1:]] == [run.out for run in runs[:-1]]


def test_the_default_beats_dopri8_tenfold():
    assert geometric_mean(peer_errors(diffrax.Dopri8(), [46, 92]) / errors_of("accurate6")) > 10


def test_the_default_beats_the_authors_best_a_hundredfold():
    best = load_scheme(shared("published-schemes/eEIS5s7p.mat"))
    assert geometric_mean(errors_of(best, postprocess=True) / errors_of("accurate6")) > 100


@pytest.mark.exhaustive
def test_the_parallel_scheme_beats_eis3b_twentyfold_where_it_is_stable():
    # FitzHugh-Nagumo has λ dt near -0.9 at 600 evaluations, twice the scheme's extent.
    problems = held_out(without="fitzhugh_nagumo")
    assert geometric_mean(errors_of("eis3b", problems) / errors_of("parallel5", problems)) > 20


def test_the_wide_scheme_is_stable_to_085_an_evaluation():
    scheme = get_scheme("wide3")
    z = 1j * np.linspace(0, 0.85 * scheme.stages, 5000)[:, None, None]
    Q = np.linalg.solve(np.eye(scheme.stages) - z * scheme.R, scheme.A + z * scheme.B)
    assert abs(np.linalg.eigvals(Q)).max() <= 1 + 1e-9


def test_the_cheap_scheme_beats_tsit5_at_equal_cost_with_its_start():
    found = held_out().solve("cheap4", 95)
    assert found.evals <= 6 * 66 + 1
    assert geometric_mean(peer_errors(diffrax.Tsit5(), [66]) / held_out().errors(found.y)) > 2


@pytest.mark.parametrize("name", VARYING)
def test_adaptive_steps_beat_dop853_at_equal_evaluations(name):
    span = (VARYING[name].f, VARYING[name].y0, VARYING[name].t0, VARYING[name].t1)
    wanted, peer = scipy_solve(*span).y[:, -1], scipy_solve(*span, tolerance=1e-10)
    runs = [solve(*span, rtol=10.0**-digits) for digits in np.arange(7, 14, 0.5)]
    within = [run for run in runs if run.evals <= peer.nfev][-1]
    assert abs(within.y - wanted).max() < abs(peer.y[:, -1] - wanted).max()
