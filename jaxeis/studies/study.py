"""The `Study` that `convergence` returns, and what it tells its reader."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import jax
import numpy as np
from tabulate import tabulate

from ..integrate.problem.status import Status
from ..runtime.arrays import Array, Tree, is_traced, magnitude, take

_NEAR = 0.3
"""A fitted order within this of the theory's counts as that."""


class Use(IntEnum):
    """Whether a run is part of the fit, and if not, why."""

    FITTED = 0
    FAILED = 1
    NO_REFERENCE = 2
    ROUND_OFF = 3
    TOO_COARSE = 4


_CURES = {
    Use.NO_REFERENCE: "The reference solution is not accurate enough to judge some runs. The problem may be chaotic or "
    "singular, or too stiff for an explicit scheme: pass exact, or shorten the span.",
    Use.ROUND_OFF: "Some errors lie in round-off. Take fewer steps, or use float64.",
    Use.TOO_COARSE: "Some errors are as large as the solution. Take more steps.",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Study:
    """The result of `convergence`, for n step sizes. `print` it for a table.

    Under `vmap` every array gains a leading axis, and `study[i]` is one lane's study.

    Attributes:
        steps, dt, evals: shape (n,).
        status: how each solve ended, as the codes of `Status`, shape (n,).
        error: the max-norm error at `t1`, shape (n,). It is NaN where the solve failed, and where a computed reference
            is not accurate enough to tell.
        block_error: the error of each entry of the last block, shape (n, stages).
        block_difference: the solution less the last block, shaped like `y0` behind axes (n, stages).
        truncation_error: each entry's largest truncation error over the steps, shape (n, stages).
        order, truncation_order: slopes fitted to the largest entry of each, shape (). Only the points on the straight
            line through the shortest steps count, short of round-off. With fewer than two, the slope is NaN.
        name: the scheme's.
        expected_order: the order from theory, as `analyze` gives it; None if the coefficients are traced.
    """

    steps: Array
    dt: Array
    evals: Array
    status: Array
    error: Array
    block_error: Array
    block_difference: Tree
    truncation_error: Array
    order: Array
    truncation_order: Array
    _use: Array = field(repr=False)
    name: str | None = field(metadata={"static": True})
    expected_order: int | None = field(metadata={"static": True})

    @property
    def fitted(self) -> Array:
        """Which runs `order` is fitted to, shape (n,)."""
        return self._use == Use.FITTED.value

    @property
    def asymptotic(self) -> bool | Array | None:
        """Whether the fitted order is near the expected one, as it is once the steps are short enough."""
        if self.expected_order is None:
            return None
        near = magnitude(self.order - self.expected_order) <= _NEAR
        return near if is_traced(near) or near.ndim else bool(near)

    def __getitem__(self, index: Any) -> "Study":
        if not np.ndim(self.order):
            raise TypeError("This is one study. Only one that was made under jax.vmap can be indexed.")
        if not is_traced(index):
            np.broadcast_to(0, self.order.shape)[index]  # JAX would not refuse an index that is out of range.
        return take(self, index)

    def as_dict(self) -> dict[str, Any]:
        """The errors and orders as plain lists and numbers."""
        fields = (*(key for key in vars(self) if key not in ("name", "block_difference", "_use")), "fitted")
        return {"scheme": self.name} | {key: np.asarray(getattr(self, key)).tolist() for key in fields}

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else "\n\n".join(_table(*lane) for lane in lanes_of(self))


def lanes_of(study: Study) -> list[tuple[str, Study]]:
    """Each single study in it, with known values, and with a label to follow its name."""
    study = jax.device_get(study)
    return [(f" {list(index)}" if index else "", take(study, index)) for index in np.ndindex(np.shape(study.order))]


def _table(label: str, study: Study) -> str:
    dt, error = np.abs(study.dt), np.asarray(study.error)
    with np.errstate(all="ignore"):
        slopes = [np.nan, *np.diff(np.log(error)) / np.diff(np.log(dt))]
    rows = [
        [
            int(study.steps[i]),
            f"{dt[i]:.3e}",
            int(study.evals[i]),
            error_text(error[i], study.status[i], 3),
            f"{slopes[i]:.2f}" if np.isfinite(slopes[i]) else "",
            f"{np.fmax.reduce(np.asarray(study.block_error[i])):.3e}",
            f"{np.max(study.truncation_error[i]):.3e}",
            _note(Use(int(study._use[i])), Status(int(study.status[i]))),
        ]
        for i in range(len(dt))
    ]
    header = ["steps", "dt", "evals", "error", "slope", "block error", "truncation error", "in the fit"]
    title = f"{study.name or 'Scheme'}{label}: order {study.order:.2f}, truncation order {study.truncation_order:.2f}"
    title += "" if study.expected_order is None else f"; in theory, order {study.expected_order}"
    return "\n".join([title, tabulate(rows, header, disable_numparse=True, stralign="right"), *_advice(study)])


def error_text(error: Array, code: Array, digits: int) -> str:
    """An error for a table, or why there is none."""
    if np.isfinite(float(error)):
        return f"{error:.{digits}e}"
    return {Status.OK: "unknown", Status.UNSTABLE: "unstable"}.get(Status(int(code)), "diverged")


def _note(use: Use, status: Status) -> str:
    if use == Use.FAILED:
        return "no: unstable" if status == Status.UNSTABLE else "no: failed"
    return ["yes", "", "no: no reference", "no: round-off", "no: too coarse"][use]


def _advice(study: Study) -> list[str]:
    uses = [*map(Use, study._use.tolist())]
    if np.isnan(float(study.order)):
        failures = [f"Some runs failed: {Status(code)}" for code in sorted(set(study.status.tolist()) - {Status.OK})]
        causes = failures + [cure for use, cure in _CURES.items() if use in uses]
        return ["No order can be fitted.", *(causes or ["Give two or more step sizes."])]
    found = [_CURES[Use.NO_REFERENCE]] if Use.NO_REFERENCE in uses else []
    if study.asymptotic is not False or not study.expected_order:
        return found
    is_higher, is_steady = study.order > study.expected_order, uses.count(Use.FITTED) > 2
    if is_steady and is_higher:
        cause = "The slope is steady, but above the theory's: the leading term of the error is small on this problem."
    elif is_steady:
        cause = "The slope is steady, but below the theory's: f may not be smooth, or stiffness may cost order."
    else:
        cause = "Higher terms of the error still dominate" if is_higher else "Its steps may be too long"
        cause += "." if is_higher else ", or f may not be smooth."
        cure = "Shorter steps lie in round-off." if Use.ROUND_OFF in uses else "Take more steps."
        cause = f"The sweep is not yet asymptotic. {cause} {cure}"
    return [*found, cause]
