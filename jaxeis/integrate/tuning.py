"""The tuned numbers of step control. An error and a curvature are in units of the tolerance.

The curvature of a step is `dt` times the change in the slope over it. Its reach is `dt` times the size of an eigenvalue
of the Jacobian. docs/methods.md names the problem that needs each policy.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """It is part of a `Plan`, so a solve with other numbers gets a program of its own."""

    # The size of a step.
    target_error: float = 0.2
    """A step aims at this error. A higher aim is lost again to rejections."""
    growth_damping: float = 0.7
    """A step takes this share of its possible growth, in the logarithm, as the error of a block lags its size."""
    steepest_trend: float = 0.6
    """A rising error is taken to go on rising, which shortens the next step by no more than this further factor."""
    smallest_ratio: float = 0.2
    """A step is at least this share of the last, as the estimate of a far too long step is not to be trusted."""
    explicit_growth: float = 1.4
    """An explicit step is at most this many times the last, as its slopes are extrapolated that much further."""
    implicit_growth: float = 1.38
    """An implicit step is at most this many times the last. Learned schemes are kept stable up to 1.4."""
    calm_motion: float = 1e-6
    """A step that cannot be shortened is forced through if the squared relative change before it was below this."""
    forced_fading: float = 0.98
    """The count of forced steps is multiplied by this after each step that passes."""
    most_forced: float = 8
    """Past this count of forced steps, the solution is chattering."""

    # The size of a start.
    longest_first_step: float = 0.2871
    """The first step covers at most this share of the span. No periodic input keeps step with such a fraction."""
    short_span: float = 0.35
    """If `f` does not read the time, and the guess at the first step is this share of the span, it is all of it."""
    blind_first_step: float = 0.001137
    """The first step covers at most this share of the span if the slope seems constant."""
    least_second_start: float = 4.0
    """The first start of an interval is followed by another if that could be this many times as long."""
    most_second_start: float = 30.0
    """A second start is at most this many times as long as the first."""
    second_start_damping: float = 0.6
    """A second start takes this share of its possible growth, in the logarithm."""
    next_start_growth: float = 10.0
    """The start of an interval is at most this many times as long as that of the last interval."""
    cut_short: float = 2.0
    """A start that could have been this many times as long was cut short by its interval, and limits no later one."""
    start_per_interval: float = 4.0
    """After an event, a start spans at most this many of the last interval. A polynomial has no error to limit it."""
    short_start_safety: float = 0.95
    """The short start is tried on intervals up to this share of the length at which it would just pass."""
    short_start_creep: float = 1.03
    """That length grows by this factor with each full start, so that the short one is tried again in time."""

    # Explicit steps that stability limits.
    smooth_curvature: float = 100.0
    """A step that curves by less than this, and yet has an error, is limited by stability and not by accuracy."""
    limited_error: float = 1e-3
    """Such a step has at least this error."""
    swinging_error: float = 1e-7
    """Once such steps are frequent, their error swings widely, and need only exceed this."""
    limited_fading: float = 0.98
    """The share of such steps is a mean that fades by this factor with each attempt."""
    limited_often: float = 0.3
    """Above this share, such steps count as frequent."""
    limited_damping: float = 0.9
    """Frequent ones take this share off the controller's changes, as a brisk controller would swing."""
    limited_mostly: float = 0.6
    """Above this share, a failure is blamed on stiffness."""
    limited_always: float = 0.9
    """Above this share, a hopeless solve gives up early."""
    hopeless_steps: float = 10.0
    """A solve is hopeless if it needs this many times `max_steps`."""
    hopeless_after: int = 500
    """No solve is called hopeless before this many attempts."""
    chatter_reach: float = 0.02
    """Below this reach, a discontinuity has held the steps back, and not stiffness."""

    # The measure of an error.
    least_step_share: float = 1e-5
    """An error per unit step counts a step as at least this share of the span, so that a jump in `f` can be crossed."""
    time_noise: float = 300.0
    """A rounded time puts this many of its epsilons, over the step, of the curvature into the error."""
    most_time_noise: float = 1e-4
    """At most this share of the curvature is put down to a rounded time."""
    far_time: float = 1e3
    """That noise is allowed for from a `t0` of this many spans. Nearer to 0, shorter steps still help in float32."""
    misfit_slack: float = 4.0
    """In a team, the integral of the slopes may miss their step by this many tolerances."""
    correction_share: float = 0.04
    """A Newton correction is the error of an extrapolation, far above that of its entry. This share of it counts."""
    stiff_share: float = 0.1
    """A stiff mode's part of the last correction counts with this weight, which holds the output between steps."""
    rough_steps: int = 10
    """This many implicit steps are judged with caution after two rejections in a row, or a refusal for Newton."""
    rough_caution: float = 10.0
    """Their errors are multiplied by this."""

    # Faint components.
    faint: float = 2.7
    """A component is faint below `atol / (faint √rtol)`."""
    most_faint_unknowns: int = 64
    """Explicit steps watch no larger system. On a grid, a wave's far tail grows like a population."""
    faint_decay: float = 0.7
    """An explicit step reaches at most this far into a faint decay, or the scheme's other roots overtake it."""
    constant_rate: float = 1.0001
    """A decay has a constant rate if its two rates in a step differ by less than this factor."""
    faint_stable_share: float = 0.9
    """A decay at a constant rate may use this share of the scheme's real extent."""
    resting_curvature: float = 10.0
    """Below this curvature the solution has come to rest, and a faint decay no longer matters."""
    steady_growth: float = 0.95
    """A component really grows if its late rate is at least this share of its early rate."""
    faint_growth: float = 3.3
    """An explicit step reaches at most this far into a faint growth, or the interpolant dips below zero."""
    faint_implicit_growth: float = 0.7
    """An implicit step reaches at most this far into a faint growth, as it would damp a faster one."""
    faint_slack: float = 1.3
    """A step is refused if it exceeds one of those reaches by this factor."""

    # The probe of derivatives.
    probe_slack: float = 3.0
    """The probe's tolerance is this many times the state's."""
    probe_floor: float = 0.01
    """A component of the probe counts as being at least this share of the largest."""

    # Explicit companions.
    companion_curvature: float = 500.0
    """Below this curvature, a companion whose error goes with the sixth power of the step takes over."""
    companion_per_power: float = 6.0
    """Each further power multiplies that curvature by this."""
    companion_caution: float = 2.0
    """A companion's error estimate is multiplied by this, so that a tolerance means the same with either scheme."""
    fewest_wave_unknowns: int = 24
    """A smaller system seldom has a fast oscillation that it does not excite, and the watch for one would slow it."""
    wave_decay: float = 0.45
    """The roughest mode is a wave if the cosine of its angle to the negative real axis is less than this."""
    wave_fading: float = 0.5
    """Earlier steps have this weight in that cosine, and in the mode's rate."""
    wave_reach: float = 0.95
    """A wave limits the step beyond this reach. The other members' imaginary extents are little more."""
    wave_confirmed: float = 0.5
    """Harmonics reach as far, so the Jacobian must map the mode to its slope, to within this share."""
    wave_wait: int = 24
    """If the Jacobian does not, it is not asked again for this many steps."""
    wave_trial_steps: int = 8
    """Leave the wave scheme after this many steps that do not need it."""

    # Newton's method.
    slowest_contraction: float = 0.7
    """A step is refused if Newton's method leaves more than this share of a perturbation."""
    rising_rate: float = 2.0
    """The power method that finds this share goes on while its rate rises by this factor."""
    least_usual_rate: float = 5e-5
    """Its first pass is compared with the last step's rate, or with this if that is less."""
    most_usual_rate: float = 0.005
    """A last step's rate above this is not compared with, as one pass misses a mode about as often as that rate."""
    noisy_curvature: float = 10.0
    """Newton's method counts as failing if a step curves by less than this multiple of what it leaves undone."""
    restart_steps: int = 20
    """Once it has failed, the history is made anew after this many steps in which the solution hardly curves."""
    linear_bend: float = 1e-3
    """`f` counts as linear over a step if its second difference is less than this share of its first."""
    clear_of_zero: float = 100.0
    """A sign is trusted once the component exceeds this many times `atol`."""

    # The matrix of Newton's method. Its costs are in evaluations of `f`.
    mismatch_per_cost: float = 0.005
    """A Jacobian serves until a Newton step leaves this much error undone, for each unit of its cost."""
    most_mismatch: float = 0.05
    """No Jacobian serves past this much error undone."""
    drift_per_cost: float = 0.01
    """A factorization serves until the step has changed by this share, for each unit of its cost."""
    most_drift: float = 0.04
    """No factorization serves past this change of the step."""
    costly_factorization: float = 10.0
    """If a factorization costs more than this, small changes of the step are not made."""
    least_costly_growth: float = 1.2
    """Such a step stays as it is until it can grow by this factor."""
    least_costly_shrinkage: float = 0.03
    """Such a step also stays as it is while it should shrink by less than this share."""
    far_off_matrix: float = 0.02
    """A matrix is far off if Newton's method leaves this share of a perturbation."""
    far_off_fading: float = 0.95
    """The share of steps with such a matrix is a mean that fades by this factor with each attempt."""
    far_off_often: float = 0.3
    """Above this share, a failure is blamed on the user's `sparsity` or `linear_solve`."""

    # Changing between explicit and implicit steps.
    implicit_gain: float = 3.0
    """An explicit step is suspect if an implicit one promises to be this many times as long."""
    suspect_error: float = 1e-6
    """A step with less error than this is still growing, and is not suspect."""
    suspect_steps: int = 14
    """This many suspect steps pass between two looks at the Jacobian."""
    surely_stiff_reach: float = 2.5
    """Beyond this reach, implicit steps take over."""
    stiff_reach: float = 0.6
    """Beyond this reach they take over if the solution is slow. At a loose tolerance any oscillation gets as far."""
    slow_solution: float = 0.1
    """The solution is slow if the step is less than this share of its time scale."""
    implicit_wait: int = 6
    """This many implicit steps pass between two looks at the Jacobian."""
    mild_reach: float = 1.0
    """Below this reach, explicit steps take over again."""
