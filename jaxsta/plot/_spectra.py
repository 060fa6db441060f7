"""This module draws a move's response to noise, against the frequency."""

import math
from typing import Any

import numpy as np

from .._arguments import check_type
from ..protocols._reference import fastest_rate
from ..simulation._sensitivity import Sensitivity
from ._axes import axes_for, escaped, grouped, name_and_unit

# By default it shows this many times the system's quickest frequency, and so a parametric
# resonance too, and at least so many of the lobes that the move's duration makes.
_REACH, _LOBES = 3, 12
_POINTS_A_LOBE, _FEWEST_POINTS, _MOST_POINTS = 12, 360, 3600
# Below this fraction of the peak there are only the zeros between lobes.
_DEPTH = 1e-7


def _usual_frequencies(sensitivity: Sensitivity) -> np.ndarray:
    protocol = sensitivity._move()
    duration = float(protocol.duration)
    lobes = max(_REACH * float(fastest_rate(protocol)) / math.tau * duration, _LOBES)
    points = np.clip(round(_POINTS_A_LOBE * lobes), _FEWEST_POINTS, _MOST_POINTS)
    return np.linspace(0, lobes / duration, points)


def noise_response(
    sensitivity: Sensitivity,
    frequencies: Any = None,
    ax: Any = None,
    *,
    source: str = "input",
    **style: Any,
) -> np.ndarray:
    """Draw `Sensitivity.noise_response`, with an axis for each channel of the `source`.

    By default the `frequencies` run to three times the system's quickest.
    """
    from matplotlib.ticker import EngFormatter

    check_type(
        "sensitivity", sensitivity, Sensitivity, "Use sta.sensitivity(protocol)."
    )
    frequencies = (
        _usual_frequencies(sensitivity) if frequencies is None else frequencies
    )
    frequencies = np.sort(np.ravel(frequencies))
    response = np.asarray(sensitivity.noise_response(frequencies, source))
    columns = response.reshape(len(frequencies), -1).T
    axes = axes_for(ax, len(columns))
    for i, (axis, values) in enumerate(zip(axes, columns)):
        name, unit = f"{source}[{i}]" if response.ndim > 1 else source, ""
        if source == "input":
            name, unit = name_and_unit(sensitivity._move().transfer, "input", i)
        axis.plot(frequencies, values, **style)
        drawn = np.concatenate([line.get_ydata() for line in axis.lines])
        # A response is negative where noise cools, or where the target is not a well.
        is_positive = drawn.max() > 0 and drawn.min() > -_DEPTH * drawn.max()
        axis.set_yscale("log" if is_positive else "linear")
        axis.autoscale(axis="y")
        if is_positive:
            axis.set_ylim(max(drawn.min(), _DEPTH * drawn.max()) / 2, 2 * drawn.max())
        label = f"response to noise on {name}\n[energy / {grouped(unit or name)}²]"
        axis.xaxis.set_major_formatter(EngFormatter())
        axis.set(xlabel="frequency [Hz]", ylabel=escaped(label))
    if "label" in style:
        axes[0].legend(fontsize="small")
    return axes
