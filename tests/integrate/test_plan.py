"""What a solve decides before it compiles, which is tested without compiling."""

from dataclasses import replace

import numpy as np
import pytest
from support import circle, oscillator

from jaxeis import get_scheme, solve
from jaxeis.integrate import plan as planning
from jaxeis.integrate.plan import ProblemFacts, Request, plan

COUNTED = ProblemFacts(2, "counted", 100, traced=True)


@pytest.mark.parametrize(
    ("asked", "facts", "names"),
    [
        (Request(), ProblemFacts(2, tolerance=1e-3), ["cheap4", "stable4"]),
        (Request(), ProblemFacts(2, tolerance=1e-12), ["accurate6", "stable6"]),
        (Request(), ProblemFacts(100), ["accurate6", "stable6", "wave6"]),
        (Request(get_scheme("accurate6")), ProblemFacts(100), ["accurate6"]),
        (Request(get_scheme("precise9")), ProblemFacts(2), ["precise9", "stable7"]),
        (Request(stiff=True), ProblemFacts(2), ["stiff6"]),
        (Request(stiff="auto"), ProblemFacts(2), ["accurate6", "stable6", "stiff6"]),
        (Request(), COUNTED, ["accurate6"]),
        (Request(stiff=True), COUNTED, ["stiff6"]),
    ],
)
def test_the_schemes_are_those_of_the_manual(asked, facts, names):
    found = plan(asked, facts)
    assert [x.name for x in (found.scheme, *found.companions, found.stiff_scheme) if x is not None] == names


@pytest.mark.parametrize(
    ("asked", "facts", "reason"),
    [
        (Request(), ProblemFacts(2), "adapt"),
        (Request(dense=True), COUNTED, "dense"),
        (Request(checkpoint=True), COUNTED, "checkpoints"),
        (Request(), COUNTED._replace(has_events=True), "events"),
        (Request(max_steps=9), COUNTED._replace(step_count="traced"), "traced"),
    ],
)
def test_it_says_why_steps_are_no_scan(asked, facts, reason):
    assert plan(Request(), COUNTED).scan and not plan(asked, facts).scan and reason in plan(asked, facts).reasons[-1]


def test_one_plan_serves_every_number_of_steps_when_nothing_is_traced():
    assert len({plan(Request(), ProblemFacts(2, "counted", count)) for count in (10, 1000)}) == 1


def test_other_tuned_numbers_are_not_served_the_old_program(monkeypatch):
    usual = solve(oscillator, circle(0.0), 0.0, 100.0, scheme="accurate6").steps
    monkeypatch.setattr(planning, "TUNING", replace(planning.TUNING, target_error=planning.TUNING.target_error / 2**7))
    # The estimate goes with the seventh power of the step.
    assert np.isclose(solve(oscillator, circle(0.0), 0.0, 100.0, scheme="accurate6").steps / usual, 2, rtol=0.1)
