"""This module draws the members of a sweep."""

from typing import Any

import numpy as np

from .._arguments import check_type
from ..mechanics._transfer import end_states
from ..simulation.ensembles import is_drawn, sources
from ..simulation.results import SweepResult, is_excitable
from ._axes import axes_for, axis_label, escaped

_ERRORS = {
    "energy_error": ("energy error [%]", 100),
    "state_error": ("state error", 1),
    "scaled_error": ("scaled error", 1),
    "excitation": ("excitation", 1),
}


def _check_result(result: SweepResult) -> None:
    fix = "Use sta.sweep(protocol, ensemble), without summary_only."
    check_type("result", result, SweepResult, fix)
    if result.protocol is None:
        raise ValueError(
            "`result` was read from a checkpoint, which holds no protocol and no ensemble. "
            "Plot its arrays with Matplotlib, or resume the sweep."
        )


def _varied(result: SweepResult) -> list[tuple[str, np.ndarray]]:
    """Return the labelled columns of the ensemble's arrays that differ between members."""
    transfer, found = result.protocol.transfer, []
    for name, source in (sources(result.ensemble) if result.ensemble else {}).items():
        if is_drawn(source) or name.endswith("noise"):
            continue
        array = np.asarray(source)
        for i, column in enumerate(array.reshape(len(array), -1).T):
            if name.startswith("params"):
                label = escaped(f"{name}[{i}]" if array.ndim > 1 else name, True)
            else:
                label = axis_label(
                    transfer, name.removesuffix("_error"), i, "initial error in "
                )
            if np.ptp(column) > 0:
                found.append((label, column))
    return found


def error_map(
    result: SweepResult, ax: Any = None, *, error: str = "energy_error", **style: Any
) -> Any:
    """Draw a sweep's `error` against the one or two quantities that its ensemble's arrays vary.

    Where the energy error is undefined, it shows the excitation, or at a saddle the scaled error.
    Members that failed are left blank. `style` goes to Matplotlib.
    """
    _check_result(result)
    if error not in _ERRORS:
        raise ValueError(f"`error` must be one of {tuple(_ERRORS)}, not {error!r}.")
    if error == "energy_error" and np.isnan(result.energy_error).all():
        other = "excitation" if is_excitable(result.protocol) else "scaled_error"
        error = error if getattr(result, other) is None else other
    if getattr(result, error) is None:
        raise ValueError(f"`result` was saved without its {error}. Sweep it again.")
    varied, (title, factor) = _varied(result), _ERRORS[error]
    if len(varied) not in (1, 2):
        raise ValueError(
            "`result` must come from an ensemble whose arrays vary one or two quantities, "
            f"as sta.grid does, but it varies {len(varied)}. Try sta.plot.final_states."
        )
    values = np.where(result.ok, factor * np.asarray(getattr(result, error)), np.nan)
    if np.isnan(values).all():
        raise ValueError(
            f"`result` has no member with a defined {error}. Print it to see why."
        )
    (axis,), (x_label, x) = axes_for(ax), varied[0]
    if len(varied) == 1:
        axis.plot(np.sort(x), values[np.argsort(x)], **style)
        axis.set(xlabel=x_label, ylabel=title)
        return axis
    y_label, y = varied[1]
    (xs, column), (ys, row) = (np.unique(z, return_inverse=True) for z in (x, y))
    if len(xs) * len(ys) == len(x):
        table = np.full((len(ys), len(xs)), np.nan)
        table[row, column] = values
        image = axis.pcolormesh(xs, ys, table, **{"rasterized": True, **style})
    else:
        image = axis.scatter(x, y, c=values, **{"s": 8, **style})
    axis.figure.colorbar(image, ax=axis, label=title)
    axis.set(xlabel=x_label, ylabel=y_label)
    axis.locator_params(nbins=5)
    return axis


def final_states(
    result: SweepResult,
    ax: Any = None,
    *,
    coordinates: tuple[int, int] = (0, 1),
    **style: Any,
) -> Any:
    """Draw where the members that succeeded end, about the target's cross.

    It shows two `coordinates`, or position and velocity if the system has only one. Members
    that are not `trapped` are only counted, as they may end very far away.
    """
    _check_result(result)
    transfer, ok = result.protocol.transfer, np.asarray(result.ok)
    n = transfer.num_coordinates
    if n > 1 and (len(coordinates) != 2 or not all(0 <= i < n for i in coordinates)):
        raise ValueError(
            f"`coordinates` must be two numbers below {n}, not {coordinates}."
        )
    shown = list(coordinates) if n > 1 else [0, 1]
    states = np.hstack([result.final_position, result.final_velocity])
    lost = ok & (False if result.trapped is None else ~np.asarray(result.trapped))
    states = states[ok & ~lost]
    (axis,) = axes_for(ax)
    axis.scatter(
        *states[:, shown].T, **{"s": 5, "alpha": 0.5, "linewidths": 0, **style}
    )
    axis.plot(*np.ravel(end_states(transfer)[1])[shown], "k+", markersize=12)
    x, y = (
        axis_label(transfer, "position" if i < n else "velocity", i % n, "final ")
        for i in shown
    )
    axis.set(xlabel=x, ylabel=y)
    left_out = {"failed": np.sum(~ok), "lost": np.sum(lost)}
    if text := " and ".join(f"{n:,} {why}" for why, n in left_out.items() if n):
        axis.set_title(f"{text} members are not shown", fontsize="small")
    if "label" in style:
        axis.legend(fontsize="small", markerscale=3)
    return axis
