"""This module draws motions and inputs against time."""

from typing import Any

import numpy as np

from .._arguments import check_type
from ..design._input_table import InputTable
from ..design._rebounds import impacts_along
from ..design.optimal._protocols import AbstractOptimal, TimeOptimal
from ..mechanics._transfer import bounds
from ..mechanics.model._drive import has_drive
from ..protocols._base import AbstractFeedback, AbstractProtocol, run_end
from ..protocols._checks import check_protocol
from ..protocols._kept import kept
from ..protocols._open_loop import AppliedInput, measures
from ..protocols._staged import Staged
from ..simulation._nominal import nominal_motion
from ..simulation._simulate import simulate
from ..simulation.results import Trajectory
from ._axes import axes_for, axis_label, escaped, grouped, name_and_unit

Drawable = AbstractProtocol | Trajectory
_POINTS = 601
_MOTION = ("position", "velocity")
_IMPACT_STYLE = {"linewidth": 0.8, "linestyle": ":", "alpha": 0.7, "zorder": 0}


def _impacts(source: Drawable) -> np.ndarray:
    """Return the times of a run's impacts, or of those in a protocol's reference."""
    if isinstance(source, Trajectory):
        times = np.asarray([] if source.impact_times is None else source.impact_times)
        return times[np.isfinite(times)]
    while isinstance(source, AbstractFeedback):
        source = source.protocol
    return impacts_along(source.path) if isinstance(source, InputTable) else np.zeros(0)


def _times_of_a_run(protocol: AbstractProtocol) -> np.ndarray:
    end = float(run_end(protocol))
    edges = np.append(protocol.segment_edges(), protocol.sample_times())
    edges = edges[(edges > 0) & (edges < end)]
    return np.sort(np.r_[np.linspace(0, end, _POINTS), edges, edges * (1 - 1e-6)])


def _series(source: Drawable, quantity: str) -> tuple[AbstractProtocol, Any, Any]:
    if isinstance(source, Trajectory):
        return source.protocol, source.times, getattr(source, quantity)
    check_protocol(source, "source")
    is_late = source.transfer.system._has("delay") and quantity != "input"
    if is_late or measures(kept(source)):
        return _series(simulate(source, times=_times_of_a_run(source)), quantity)
    applied, impacts = AppliedInput(source), _impacts(source)
    # A point just before each impact draws its jump upright.
    t = np.concatenate(
        [applied.rows(_POINTS, upright=True), impacts, impacts * (1 - 1e-6)]
    )
    u = applied(t := np.sort(t))
    if quantity == "input":
        return source, t, u
    motion = nominal_motion(source, applied.own_times(t), u)
    return source, t, motion[_MOTION.index(quantity)]


def _draw(source: Drawable, quantity: str, ax: Any, style: dict) -> np.ndarray:
    protocol, t, values = _series(source, quantity)
    transfer, values = protocol.transfer, np.asarray(values)
    axes, impacts = axes_for(ax, values.shape[1]), _impacts(source)
    is_driven = (
        isinstance(source, Trajectory)
        and quantity == "input"
        and has_drive(transfer.system)
    )
    delivered = np.asarray(source.delivered) if is_driven else None  # pyright: ignore[reportAttributeAccessIssue]
    for i, (axis, *limits) in enumerate(
        zip(axes, *np.asarray(bounds(transfer, quantity)))
    ):
        (line,) = axis.plot(np.asarray(t), values[:, i], **style)
        if delivered is not None:
            own = {
                "color": line.get_color(),
                "linewidth": 1,
                "linestyle": "-.",
                "alpha": 0.8,
            }
            axis.plot(np.asarray(t), delivered[:, i], **own)
        if len(impacts):
            where = {"transform": axis.get_xaxis_transform(), "color": line.get_color()}
            axis.vlines(impacts, 0, 1, **where, **_IMPACT_STYLE)
        for limit in filter(np.isfinite, limits):
            axis.axhline(limit, color="0.55", linewidth=0.8, linestyle="--", zorder=0)
        axis.set(xlabel="t [s]", ylabel=axis_label(transfer, quantity, i))
    if "label" in style:
        axes[0].legend(fontsize="small")
    return axes


def trajectory(
    source: Drawable, ax: Any = None, *, quantity: str = "position", **style: Any
) -> np.ndarray:
    """Draw each coordinate of a run, or of a protocol's run with no errors.

    `quantity` is "position" or "velocity". `style` goes to Matplotlib's `plot`. Limits are
    dashed, and dotted upright lines mark impacts.
    """
    if quantity not in _MOTION:
        raise ValueError(f"`quantity` must be one of {_MOTION}, not {quantity!r}.")
    return _draw(source, quantity, ax, style)


def inputs(source: Drawable, ax: Any = None, **style: Any) -> np.ndarray:
    """Draw each input of a run, or of a protocol's run with no errors.

    Its limits are dashed, and impacts dotted. What a drive delivers in a run is dash-dotted.
    """
    return _draw(source, "input", ax, style)


def switching_functions(protocol: AbstractOptimal, ax: Any = None) -> np.ndarray:
    """Draw the inputs, under their switching functions: positive calls for the lower limit."""
    if isinstance(protocol, Staged):  # The move itself, in its own time.
        protocol = protocol._own_move()
    if not isinstance(protocol, AbstractOptimal):
        fix = "Use sta.time_optimal or sta.optimal."
        check_type("protocol", protocol, TimeOptimal, fix)
    axes, certificate = inputs(protocol, ax, color="C0"), protocol.certificate
    # For a least time, H is a pure number. Otherwise it has the cost's unit.
    of_h = "1" if isinstance(protocol, TimeOptimal) else "cost"
    for i, values in enumerate(np.asarray(certificate.switching_functions).T):
        axis, unit = axes[i], name_and_unit(protocol.transfer, "input", i)[1]
        twin, reach = axis.twinx(), 1.1 * np.abs(values).max() or 1.0
        twin.plot(np.asarray(certificate.times), values, color="C3")
        twin.axhline(0, color="C3", linewidth=0.5)
        twin.set_ylim(-reach, reach)
        label = "∂H/∂u" + (unit and f" [{of_h}/{grouped(unit)}]")
        twin.set_ylabel(escaped(f"switching function,\n{label}"), color="C3")
    return axes
