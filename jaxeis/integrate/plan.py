"""What will run: the schemes, the guards and the loop. It is decided here, in plain Python, before any compiling."""

from dataclasses import dataclass, field, replace
from math import isqrt
from typing import Literal, NamedTuple

from ..analysis.stability import is_a_stable
from ..linear.sparse import Sparse
from ..runtime.arrays import is_traced
from ..runtime.checkpoints import FEWEST_CHECKPOINTS, MOST_CHECKPOINTS
from ..runtime.packing import is_mapped
from ..runtime.stages import is_small
from ..schemes.catalogue import ONE_STEP, STIFF, Team, as_scheme, default_team
from ..schemes.scheme import Scheme
from .problem.arguments import step_limit
from .problem.counting import StepCount
from .problem.ivp import IVP
from .steps.tableau import tableau_of
from .tuning import Tuning

TUNING = Tuning()
DEFAULT_MAX_STEPS, DENSE_MAX_STEPS = 100_000, 4096
_FEW_STEPS = 6
"""Up to so many, the one-step method needs no more evaluations than the default does, for errors from 1e-8 up."""


class Request(NamedTuple):
    """The arguments of `solve` that shape the program."""

    scheme: Scheme | Team | None = None
    """None asks for the default."""
    stiff: bool | Literal["auto"] = False
    max_steps: int | None = None
    checkpoint: bool = False
    postprocess: bool = False
    dense: bool = False
    progress: bool = False
    initialize: bool = False
    control_derivatives: bool = True
    own_matrix: bool = False
    """Whether the user gave `sparsity` or `linear_solve`."""
    native: bool | None = None

    def main_scheme(self) -> Scheme:
        """The scheme that the arguments must suit. With `stiff="auto"` it is the implicit one."""
        if self.scheme is None:
            return as_scheme(STIFF if self.stiff else None)
        return self.scheme.leader if isinstance(self.scheme, Team) else self.scheme

    @property
    def budget(self) -> int:
        """The default `max_steps`, where the number of steps is not known when compiling."""
        return DENSE_MAX_STEPS if self.dense else DEFAULT_MAX_STEPS


class ProblemFacts(NamedTuple):
    """What is known of an `IVP` when compiling."""

    unknowns: int
    steps: Literal["adaptive", "counted", "by size"] = "adaptive"
    """Equal steps are counted over the whole span, or have a size that each interval divides up by itself."""
    step_count: int | Literal["traced"] | None = None
    """The equal steps over the whole span, unless it is open how far the solve goes."""
    tolerance: float | None = None
    """The relative tolerance that rules adaptive steps, unless it is traced."""
    has_jumps: bool = False
    has_events: bool = False
    has_save: bool = False
    is_sparse: bool = False
    may_be_a_piece: bool = False
    """Whether it is a small system, which a single attempt may carry to `t1` in each pass of the user's own loop."""
    factorization_cost: float = 0.0
    """In evaluations of `f`."""
    traced: bool = False
    """Whether any value is traced, so that a derivative may be taken. It is looked at only for equal steps."""
    mapped: bool = False
    """Whether any value is under `jax.vmap`. It is looked at only for a known number of equal steps."""

    @staticmethod
    def of(ivp: IVP) -> "ProblemFacts":
        facts = ProblemFacts(
            ivp.unknowns,
            has_jumps=ivp.jumps is not None,
            has_events=ivp.events is not None,
            has_save=ivp.save is not None,
            is_sparse=isinstance(ivp.solver, Sparse),
        )
        if ivp.steps is None:
            cost = 0.0 if ivp.solver is None else ivp.solver.costs[1]
            tolerance = ivp.required_accuracy.ruling(ivp.y0)
            return facts._replace(tolerance=tolerance, factorization_cost=cost, may_be_a_piece=_may_be_a_piece(ivp))
        count, traced = ivp.steps.count, is_traced(ivp)
        return facts._replace(
            steps="counted" if ivp.steps.longest is None else "by size",
            step_count=count if count is None or isinstance(count, int) else "traced",
            traced=traced,
            mapped=traced and isinstance(count, int) and is_mapped(ivp),
        )


def _may_be_a_piece(ivp: IVP) -> bool:
    """An attempt that does not serve is made again in the loop, so `f` must have no effects."""
    f, has_first_dt = ivp.field.function, ivp.required_accuracy.first_dt is not None
    is_plain = ivp.output_times is None and ivp.jumps is None and ivp.events is None and not f.has_effects
    return is_plain and (has_first_dt or not f.reads_first) and is_traced(ivp.y0) and is_small(f, ivp.y0)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Two solves share a program if their plans are equal, and their `IVP`s have the same structure and types."""

    scheme: Scheme | None
    """None if its coefficients are traced. They are then in the `IVP`."""
    companions: tuple[Scheme, ...] = ()
    """Adaptive explicit steps may change to these."""
    stiff_scheme: Scheme | None = None
    """With `stiff="auto"`, steps may change to this one."""
    postprocess: bool = False
    short_start: bool = False
    """Whether a cheaper start is tried on an interval that one step can cover."""
    shortcut: bool = False
    """Whether a first attempt that covers the span is tried ahead of the loop."""

    tuning: Tuning
    keeps_signs: bool = False
    """Whether explicit steps watch the faint components. Implicit steps always do."""
    per_unit_step: bool = False
    """Whether an explicit step's error is measured against its share of the span."""
    watches_growth: bool = False
    """Whether equal steps are checked for instability."""
    holds_steps: bool = False
    """Whether implicit steps stay as they are to save a factorization."""
    own_matrix: bool = False
    """Whether the matrix rests on the user's word, and may be to blame for a failure."""
    control_derivatives: bool = False
    initialize: bool = False

    max_steps: int = 0
    scan: bool = False
    """Whether equal steps run in a `jax.lax.scan`, and not in the loop."""
    steps: int | None = None
    """The length of that scan, if reverse mode may need it."""
    mapped: bool = False
    """Whether that scan runs under `jax.vmap`."""
    dense: int = 0
    """The most steps to store for dense output."""
    checkpoints: int = 0
    """The most states that reverse mode keeps."""
    progress: bool = False
    native: bool | None = None

    reasons: tuple[str, ...] = field(default=(), compare=False)
    """For the log."""


def for_few_steps(request: Request, steps: StepCount, pieces: int) -> Request | None:
    """The request with a one-step method, if no scheme is named and a start for each piece would not pay."""
    is_free = request.scheme is None and not request.stiff
    is_few = isinstance(steps.count, int) and isinstance(pieces, int) and steps.count <= _FEW_STEPS * pieces
    return request._replace(scheme=as_scheme(ONE_STEP)) if is_free and is_few else None


def plan(request: Request, facts: ProblemFacts) -> Plan:
    scheme = request.main_scheme()
    found = Plan(
        scheme=None if is_traced(scheme) else scheme,
        postprocess=request.postprocess,
        tuning=TUNING,
        native=request.native,
    )
    if facts.steps == "adaptive":
        if not scheme.implicit or request.stiff == "auto":
            found = _with_explicit_steps(found, request, facts)
        found = replace(
            found,
            holds_steps=facts.factorization_cost > found.tuning.costly_factorization,
            own_matrix=request.own_matrix,
            control_derivatives=request.control_derivatives,
            initialize=request.initialize,
        )
    else:
        found = replace(found, watches_growth=found.scheme is None or not is_a_stable(scheme))
    if (obstacle := _obstacle_to_a_scan(request, facts)) is None:
        # Reverse mode wants a known number of steps. With nothing traced, one program serves every number.
        steps = facts.step_count if facts.traced and isinstance(facts.step_count, int) else None
        return replace(found, scan=True, steps=steps, mapped=facts.mapped and not scheme.implicit)
    max_steps = request.max_steps or min(_default_max_steps(request, facts), step_limit(scheme.stages))
    return replace(
        found,
        max_steps=int(max_steps),
        dense=int(max_steps) + (facts.steps != "adaptive") if request.dense else 0,
        checkpoints=_checkpoints(request, facts),
        progress=request.progress,
        reasons=(*found.reasons, f"It runs in the loop, because {obstacle}."),
    )


def _with_explicit_steps(found: Plan, request: Request, facts: ProblemFacts) -> Plan:
    found = replace(found, short_start=facts.has_jumps)
    if found.scheme is None:  # Traced coefficients have no known extent of stability, and are taken to inhibit.
        return found
    if request.scheme is None:
        leader, companions = default_team(facts.tolerance)
        reason = f"{leader.name} leads, because the tolerance that rules is {facts.tolerance or 'not known'}."
        found = replace(found, stiff_scheme=found.scheme if request.stiff else None, reasons=(reason,))
    else:
        leader, companions = request.scheme if isinstance(request.scheme, Team) else Team.of(request.scheme)
    conditions = tableau_of(leader).facts
    return replace(
        found,
        scheme=leader,
        companions=companions if facts.unknowns >= found.tuning.fewest_wave_unknowns else companions[:1],
        shortcut=facts.may_be_a_piece and not (request.stiff or request.dense or request.progress),
        keeps_signs=facts.unknowns <= found.tuning.most_faint_unknowns,
        per_unit_step=conditions is not None and not conditions.error_inhibiting,
    )


def _obstacle_to_a_scan(request: Request, facts: ProblemFacts) -> str | None:
    obstacles = {
        "the steps adapt": facts.steps == "adaptive",
        "each interval has its own steps": facts.steps == "by size",
        "the number of steps is traced": facts.step_count == "traced" and request.max_steps is not None,
        "its Jacobian is sparse, on a CPU alone": facts.is_sparse,
        "it has events": facts.has_events,
        "it has save": facts.has_save,
        "it has dense output": request.dense,
        "it shows its progress": request.progress,
        "its gradient has checkpoints": request.checkpoint and facts.traced,
    }
    return next((reason for reason, holds in obstacles.items() if holds), None)


def _default_max_steps(request: Request, facts: ProblemFacts) -> float:
    """A known number of equal steps needs no bound, unless each takes room or an event may add more."""
    if not isinstance(facts.step_count, int):
        return request.budget
    if request.dense or facts.has_events:
        return facts.step_count + request.budget * (facts.steps == "by size")
    return float("inf")


def _checkpoints(request: Request, facts: ProblemFacts) -> int:
    if not request.checkpoint:
        return MOST_CHECKPOINTS
    if facts.step_count is None:
        return FEWEST_CHECKPOINTS
    return min(
        max(isqrt(facts.step_count if isinstance(facts.step_count, int) else request.max_steps or 0), 4),
        MOST_CHECKPOINTS,
    )
