"""Figures. Each function returns a matplotlib `Figure`, which `figure.savefig(path)` writes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
except ImportError as error:
    raise ImportError("Figures need matplotlib. Install the plot extra: pip install 'jaxeis[plot]'.") from error

from .analysis.stability import spectral_radius, stability_extent
from .schemes.catalogue import as_scheme
from .schemes.scheme import Scheme, coefficients_of
from .studies.comparison import Comparison
from .studies.paper import Experiment
from .studies.study import Study, lanes_of

__all__ = ["convergence", "stability_region", "work_precision"]

# Okabe and Ito's colours, which stay apart for colour-blind readers; markers keep them apart in grey.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_MARKERS = "osD^vP*"
_MOST_PANELS = 4
_TITLES = {"1a": "$u' = -u^2$", "1b": "van der Pol"}


def _figure(panels: int = 1, height: float = 4.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.0 * panels, height), dpi=160, layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def _line(axes: Any, x: Any, y: Any, index: int, label: str, dashed: bool = False) -> None:
    colour = _COLOURS[index % len(_COLOURS)]
    y = np.where(np.asarray(y) > 0, y, np.nan)
    style = {"linestyle": "--", "markerfacecolor": "white"} if dashed else {}
    axes.loglog(
        np.abs(x), y, color=colour, marker=_MARKERS[index % len(_MARKERS)], ms=4.5, lw=1.2, label=label, **style
    )


def _finish(axes: Any, xlabel: str, ylabel: str, **legend: Any) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(True, color="0.9", linewidth=0.6)
    axes.legend(fontsize=8, framealpha=1, edgecolor="0.85", **legend)


def _slope(axes: Any, dt: np.ndarray, errors: np.ndarray, order: int, above: bool) -> None:
    """A line of slope `order`, just clear of `errors`, of shape (len(dt), curves)."""
    constants = errors / dt[:, None] ** order
    line = dt**order * (2.5 * constants.max() if above else constants.min() / 2.5)
    axes.loglog(dt, line, color="0.4", linestyle=":", linewidth=1.1)
    middle = len(dt) // 2
    offset, align = ((-3, 3), ("right", "bottom")) if above else ((3, -3), ("left", "top"))
    label, place = rf"$\Delta t^{order}$", (dt[middle], line[middle])
    axes.annotate(label, place, offset, textcoords="offset points", ha=align[0], va=align[1], color="0.25")


def paper_figure(panels: Sequence[Experiment]) -> Figure:
    """One of the paper's figures. v(i) is the block's i-th entry, the latest first."""
    figure, all_axes = _figure(len(panels), height=4.2)
    for letter, axes, (scheme, example, truncation_order, order, study) in zip("ab", all_axes, panels):
        dt, errors = np.asarray(study.dt), np.abs(study.block_difference)
        if errors.ndim == 2:
            for i in range(errors.shape[1]):
                _line(axes, dt, errors[:, i], i, f"error, v({i + 1})")
            for i in range(errors.shape[1]):
                _line(axes, dt, study.truncation_error[:, i], i, f"truncation error, v({i + 1})", dashed=True)
            _slope(axes, dt, np.asarray(study.truncation_error), truncation_order, above=True)
        else:
            for k, i in np.ndindex(errors.shape[2], errors.shape[1]):
                _line(axes, dt, errors[:, i, k], i, f"error in $u^{{({k + 1})}}$, v({i + 1})", dashed=k == 1)
        _slope(axes, dt, errors.reshape(len(dt), -1), order, above=False)
        axes.set_title(f"({letter}) {scheme}, {_TITLES[example]}", fontsize=11)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_xticks(dt, [f"1/{round(1 / x)}" for x in dt])
        axes.set_xticks([], minor=True)
        _finish(axes, r"$\Delta t$", "error", loc="lower right")
    return figure


def convergence(studies: Study | Sequence[Study]) -> Figure:
    """Error against the step size, beside error against the evaluations of `f`."""
    figure, (by_step, by_work) = _figure(2)
    for i, (name, study) in enumerate(_named(studies)):
        _line(by_step, study.dt, study.error, i, f"{name} (order {study.order:.1f})")
    _label_ticks(by_step)
    _finish(by_step, r"$\Delta t$", "error at the end")
    _draw_work(by_work, studies)
    return figure


def work_precision(studies: Study | Sequence[Study] | Comparison) -> Figure:
    """Error against the evaluations of `f`, with one line for each study, or for each scheme of a `Comparison`.

    A comparison has a panel for each problem, or from five problems on one panel for their geometric mean.
    """
    if not isinstance(studies, Comparison):
        figure, (axes,) = _figure()
        _draw_work(axes, studies)
        return figure
    panels = [*zip(studies.problems, studies.evals.swapaxes(0, 1), studies.error.swapaxes(0, 1))]
    if len(panels) > _MOST_PANELS:
        panels = [(f"geometric mean of {len(panels)} problems", studies.evals.mean(1), studies.mean_error)]
    figure, all_axes = _figure(len(panels))
    for axes, (title, evals, errors) in zip(all_axes, panels):
        _draw_lines(axes, [*zip(studies.schemes, evals, errors)])
        axes.set_title(title, fontsize=11)
    return figure


def _named(studies: Study | Sequence[Study]) -> list[tuple[str, Study]]:
    """One that was made under `vmap` stands for all its lanes."""
    studies = [studies] if isinstance(studies, Study) else studies
    return [((lane.name or "scheme") + label, lane) for study in studies for label, lane in lanes_of(study)]


def _draw_work(axes: Any, studies: Study | Sequence[Study]) -> None:
    _draw_lines(axes, [(name, study.evals, study.error) for name, study in _named(studies)])


def _draw_lines(axes: Any, lines: Sequence[tuple[str, Any, Any]]) -> None:
    for i, (name, evals, errors) in enumerate(lines):
        _line(axes, evals, errors, i, name, dashed=i >= len(_COLOURS))
    _label_ticks(axes)
    _finish(axes, "evaluations of $f$", "error at the end")


def _label_ticks(axes: Any) -> None:
    """A sweep may span less than a power of ten, and matplotlib would then label one tick or none."""
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
        if (powers := np.ptp(np.log10(axis.get_view_interval()))) < 3:
            steps = (1, 2, 5) if powers > 1.2 else (1, 1.5, 2, 3, 4, 6, 8) if powers > 0.3 else range(4, 40)
            axis.set_major_locator(LogLocator(subs=[x / steps[0] for x in steps]))
            axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))


def stability_region(schemes: Scheme | str | Sequence[Scheme | str]) -> Figure:
    """Where in the plane of `λ dt` each scheme is stable."""
    found = [as_scheme(x) for x in ([schemes] if isinstance(schemes, Scheme | str) else schemes)]
    extents = [stability_extent(scheme, way, 1e-2) for scheme in found for way in (-1, 1j, -0.7 + 0.7j)]
    radius = 1.3 * max([0.1, *(x for x in extents if np.isfinite(x))])
    right = 0.4 * radius
    if poles := [1 / x for scheme in found if scheme.implicit for x in np.diag(coefficients_of(scheme).R) if x]:
        radius = right = max(radius, 4 * max(map(abs, poles)))  # What is unstable lies around them.
    x, y = np.linspace(-radius, right, 211), np.linspace(0, radius, 151)
    figure, (axes,) = _figure(height=5.4)
    for scheme, colour in zip(found, _COLOURS * len(found)):
        upper = spectral_radius(scheme, x + 1j * y[:, None])
        grid = (x, np.append(-y[:0:-1], y), np.vstack([upper[:0:-1], upper]))
        axes.contourf(*grid, levels=[0, 1], colors=[colour], alpha=0.2)
        axes.contour(*grid, levels=[1], colors=[colour], linewidths=1.3)
        axes.plot([], [], color=colour, label=scheme.name or "scheme")
    axes.axhline(0, color="0.3", linewidth=0.6)
    axes.axvline(0, color="0.3", linewidth=0.6)
    axes.set(aspect="equal", title="Stability region")
    _finish(axes, r"Re $\lambda \Delta t$", r"Im $\lambda \Delta t$", loc="upper left")
    return figure
