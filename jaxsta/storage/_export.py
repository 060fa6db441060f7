"""This module writes sampled protocols for other programs."""

import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._arguments import as_positive
from .._files import atomic_write
from ..protocols._base import AbstractProtocol
from ..protocols._checks import check_protocol
from ..protocols._kept import kept
from ..protocols._open_loop import AppliedInput, measures, tidy
from ..protocols._periods import count_periods
from ..simulation._nominal import nominal_motion
from ..simulation._simulate import as_output_times
from ..simulation.results import Trajectory

_EVEN_ROWS = 1001


def _sample(protocol: AbstractProtocol, times: Any, dt: Any) -> dict[str, np.ndarray]:
    check_protocol(protocol, "obj")
    if measures(kept(protocol)):
        raise TypeError(
            f"`obj` is a {type(protocol).__name__}, whose input depends on what it "
            "measures. Export its `.protocol`, or one run: sta.simulate(obj)."
        )
    applied = AppliedInput(protocol)
    if dt is not None:
        step = as_positive("dt", dt)
        count = count_periods("`dt`", step, protocol.duration) or 1
        t = np.append(tidy(np.arange(count) * tidy(step)), applied.end)
    elif times is None:
        t = applied.rows(_EVEN_ROWS)
    else:
        t = tidy(as_output_times(times, protocol.duration))
    u = applied(t)
    return dict(
        zip("tuqva", (t, u, *nominal_motion(protocol, applied.own_times(t), u)))
    )


def _write_csv(file: BinaryIO, table: dict[str, np.ndarray]) -> None:
    names = [f"{key}{i}" for key in list(table)[1:] for i in range(table[key].shape[1])]
    file.write(",".join(["t", *names]).encode() + b"\n")
    for first in range(0, len(table["t"]), _EVEN_ROWS):
        # Each number has the fewest digits that give it back.
        rows = [x[first : first + _EVEN_ROWS].astype(str) for x in table.values()]
        np.savetxt(file, np.column_stack(rows), "%s", ",")


def export(
    path: str | os.PathLike,
    obj: AbstractProtocol | Trajectory,
    *,
    times: Any = None,
    dt: Any = None,
) -> None:
    """Write a sampled protocol, or a simulated run, as `.csv` or as MATLAB's `.mat`.

    The columns are the time t, the inputs u, and the position q, velocity v and (for a
    protocol) acceleration a. The input is the one that is simulated: corrected, and clipped.

    Args:
        times: a count, or sorted times. By default 1,001 even times, the input's jumps and
            corners, and as many more as lines between the rows need to follow it.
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
        columns = (tidy(obj.times), obj.input, obj.position, obj.velocity)
        table = dict(zip("tuqv", map(np.asarray, columns)))
    else:
        table = _sample(obj, times, dt)
    with atomic_write(path) as file:
        if suffix == ".mat":
            from scipy.io import savemat  # Slow to import, and seldom needed.

            savemat(file, table, oned_as="column")
        else:
            _write_csv(file, table)
