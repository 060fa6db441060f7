"""This module draws how a sweep's members spread in time, and which of their errors matter."""

from typing import Any

import numpy as np

from .._arguments import check_type
from ..mechanics._transfer import quantity_label
from ..simulation.results import SweepResult, SweepSummary
from ..simulation.studies._importance import Importance
from ._axes import axes_for, escaped

_QUANTITIES = ("position", "velocity")


def spread(
    result: SweepResult | SweepSummary,
    ax: Any = None,
    *,
    quantity: str = "position",
    **style: Any,
) -> np.ndarray:
    """Draw the mean of each coordinate at a sweep's `times`, in a band of two deviations.

    `quantity` is "position" or "velocity". With the members at hand, dotted lines show their
    extremes. Those that failed are left out. `style` goes to the mean's line.
    """
    if not isinstance(result, SweepSummary):
        check_type("result", result, SweepResult, "Use sta.sweep(..., times=101).")
    if quantity not in _QUANTITIES:
        raise ValueError(f"`quantity` must be one of {_QUANTITIES}, not {quantity!r}.")
    if result.times is None:
        raise ValueError(
            "`result` has no `times`. Sweep again, with times=101 for instance."
        )
    summary, extremes = result, []
    if isinstance(result, SweepResult):
        summary, paths = result.summary(), np.asarray(getattr(result, quantity))
        paths = paths[np.asarray(result.ok)]
        extremes = [paths.min(axis=0), paths.max(axis=0)] if len(paths) else []
    assert isinstance(summary, SweepSummary)
    if summary.num_failed == summary.size:
        raise ValueError("`result` has no member that succeeded. Print it to see why.")
    mean, std = (getattr(summary, f"{x}_{quantity}").T for x in ("mean", "std"))
    axes, times = axes_for(ax, len(mean)), np.asarray(result.times)
    for i, axis in enumerate(axes):
        colour = axis.plot(times, mean[i], **style)[0].get_color()
        band = mean[i] - 2 * std[i], mean[i] + 2 * std[i]
        axis.fill_between(times, *band, color=colour, alpha=0.25, linewidth=0)
        for x in extremes:
            axis.plot(times, x[:, i], ":", color=colour, linewidth=0.8)
        label = summary._labels[i] if summary._labels else f"q[{i}]"
        axis.set_ylabel(
            escaped(quantity_label(label, quantity), bool(summary._are_plain))
        )
    axes[-1].set_xlabel("time [s]")
    if summary.num_failed:
        title = f"{summary.num_failed:,} failed members are not shown"
        axes[0].set_title(title, fontsize="small")
    if "label" in style:
        axes[0].legend(fontsize="small")
    return axes


def importance(result: Importance, ax: Any = None) -> Any:
    """Draw each error's first-order and total index, with two standard errors."""
    check_type("result", result, Importance, "Use sta.importance(protocol, ensemble).")
    (axis,), rows = axes_for(ax), np.arange(len(result._labels))
    for i, label in enumerate(["alone", "with its interactions"]):
        values, errors = result._figures[:, i], 2 * result._figures[:, 2 + i]
        axis.barh(rows + 0.4 * i - 0.2, values, 0.4, xerr=errors, label=label)
    axis.set_yticks(rows, [escaped(x, result._are_plain) for x in result._labels])
    axis.set(xlabel="fraction of the variance", ylim=(len(rows) - 0.4, -0.6))
    axis.set_xlim(left=0)
    axis.legend(fontsize="small")
    return axis
