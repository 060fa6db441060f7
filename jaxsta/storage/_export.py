"""This module writes sampled protocols for other programs."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import as_positive
from .._files import atomic_write
from ..design.optimal._protocols import AbstractOptimal
from ..protocols._base import AbstractFeedback, AbstractProtocol, check_protocol
from ..protocols._kept import kept
from ..protocols._periods import count_periods
from ..simulation._simulate import as_output_times
from ..simulation.results import Trajectory


def _usual_times(protocol: AbstractProtocol, end: float) -> np.ndarray:
    even = np.linspace(0, end, 1001)
    if not isinstance(protocol, AbstractOptimal) or protocol._is_held():
        return np.union1d(even, protocol.breakpoints)
    # With the corners of its ramps, lines between the rows are the input itself. A row
    # that only rounding parts from a corner would give a false rate.
    corners = np.asarray(protocol.times)
    apart = np.abs(even[:, None] - corners[None]).min(axis=1) > 1e-6 * end
    return np.union1d(even[apart], corners)


def _sample(protocol: AbstractProtocol, times: Any, dt: Any) -> dict[str, np.ndarray]:
    check_protocol(protocol, "obj")
    if isinstance(protocol, AbstractFeedback):
        raise TypeError(
            f"`obj` is a {type(protocol).__name__}, whose input depends on what it "
            "measures. Export its `.protocol`, or one run: sta.simulate(obj)."
        )
    end = float(protocol.duration)
    if dt is not None:
        step = as_positive("dt", dt)
        t = np.append(
            np.arange(count_periods("`dt`", step, protocol.duration) or 1)
            * float(step),
            end,
        )
    elif times is None:
        t = _usual_times(protocol, end)
    else:
        t = np.asarray(as_output_times(times, protocol.duration))
    protocol = kept(protocol)  # As the simulator runs it.
    columns = (t, protocol.input(t), *protocol.reference(t))
    return dict(zip("tuqva", map(np.asarray, columns)))


def export(
    path: str | os.PathLike,
    obj: AbstractProtocol | Trajectory,
    *,
    times: Any = None,
    dt: Any = None,
) -> None:
    """Write a sampled protocol, or a simulated run, as `.csv` or as MATLAB's `.mat`.

    The columns are the time t, the inputs u, and the position q, velocity v and (for a
    protocol) acceleration a.

    Args:
        times: a count, or sorted times. By default 1,001 even times, the breakpoints,
            and the corners of an optimal move's ramps.
        dt: a sampling period in place of `times`; the end of the move is added.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".mat"):
        raise ValueError(
            f"`path` must end in .csv or .mat, but is {os.fspath(path)!r}."
        )
    if sum((times is not None, dt is not None, isinstance(obj, Trajectory))) > 1:
        raise ValueError("Give at most one of `times` and `dt`, and neither for a run.")
    if isinstance(obj, Trajectory):
        if obj.ok.ndim:
            raise ValueError(
                "`obj` is a batch of runs. Export one at a time, or sta.save it."
            )
        columns = (obj.times, obj.input, obj.position, obj.velocity)
        table = dict(zip("tuqv", map(np.asarray, columns)))
    else:
        table = _sample(obj, times, dt)
    with atomic_write(path) as file:
        if suffix == ".mat":
            from scipy.io import savemat  # Slow to import, and seldom needed.

            savemat(file, table, oned_as="column")
        else:
            names = [
                f"{key}{i}"
                for key in list(table)[1:]
                for i in range(table[key].shape[1])
            ]
            rows = np.column_stack(list(table.values()))
            np.savetxt(
                file, rows, "%.17g", ",", header=",".join(["t", *names]), comments=""
            )
