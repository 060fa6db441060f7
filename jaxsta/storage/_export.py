"""This module writes sampled protocols for other programs."""

import csv
import io
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._arguments import as_positive
from .._files import atomic_write
from ..design.feedback._lqr import LQR
from ..mechanics._transfer import Transfer, channel_label, quantity_label
from ..mechanics.model._drive import has_drive
from ..protocols._base import AbstractProtocol
from ..protocols._checks import check_protocol
from ..protocols._kept import kept
from ..protocols._open_loop import AppliedInput, measures, tidy
from ..protocols._periods import count_periods
from ..protocols._pid import PID
from ..simulation._nominal import nominal_motion
from ..simulation._simulate import as_output_times
from ..simulation.results import Trajectory
from ._controller_table import controller_table

_EVEN_ROWS = 1001
_QUANTITIES = {
    "u": "input",
    "w": "input",
    "q": "position",
    "v": "velocity",
    "a": "acceleration",
}


def _sample(protocol: AbstractProtocol, times: Any, dt: Any) -> dict[str, np.ndarray]:
    check_protocol(protocol, "obj")
    if isinstance(protocol, PID | LQR):
        if times is not None or dt is not None:
            raise ValueError(
                f"A {type(protocol).__name__} has a row for each of its own samples. Leave `times` "
                "and `dt` out."
            )
        return controller_table(protocol)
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


def _labels(transfer: Transfer, key: str, count: int) -> list[str]:
    quantity = _QUANTITIES[key]
    found = [
        quantity_label(channel_label(transfer, quantity, i), quantity)
        for i in range(count)
    ]
    return [f"delivered {x}" for x in found] if key == "w" else found


def _names(key: str, shape: tuple[int, ...], labelled: Transfer | None) -> list[str]:
    if labelled and key in _QUANTITIES:
        # An apostrophe keeps a spreadsheet from taking a label for a formula, a number or a date.
        return [
            "'" * (not x[:1].isalpha()) + x for x in _labels(labelled, key, shape[0])
        ]
    return [key + "_".join(map(str, index)) for index in np.ndindex(shape)]


def _write_csv(
    file: BinaryIO, table: dict[str, np.ndarray], labelled: Transfer | None
) -> None:
    names = [
        x for key, rows in table.items() for x in _names(key, rows.shape[1:], labelled)
    ]
    header, quoting = io.StringIO(), csv.QUOTE_ALL if labelled else csv.QUOTE_MINIMAL
    csv.writer(header, quoting=quoting, lineterminator="\n").writerow(names)
    # A spreadsheet takes a file for UTF-8 only by its byte-order mark.
    file.write(
        header.getvalue().encode(
            "ascii" if header.getvalue().isascii() else "utf-8-sig"
        )
    )
    for first in range(0, len(table["t"]), _EVEN_ROWS):
        # Each number has the fewest digits that give it back.
        rows = [x[first : first + _EVEN_ROWS].astype(str) for x in table.values()]
        np.savetxt(file, np.hstack([x.reshape(len(x), -1) for x in rows]), "%s", ",")


def export(
    path: str | os.PathLike,
    obj: AbstractProtocol | Trajectory,
    *,
    times: Any = None,
    dt: Any = None,
    labels: bool = False,
) -> None:
    """Write a sampled protocol, or a simulated run, as `.csv` or as MATLAB's `.mat`.

    The columns are the time t, the inputs u, and the position q, velocity v and (for a
    protocol) acceleration a. The input is the one that is simulated: corrected, and clipped.
    A run behind a drive also has the delivered input w.

    A `PID`, an `LQR` or an `LQG` gives a row for each sample, with the feed-forward as u, the
    reference, the gains and the limits. The last row holds the target.

    Args:
        times: a count, or sorted times. By default 1,001 even times, the input's jumps and
            corners, and as many more as lines between the rows need to follow it.
        dt: a sampling period in place of `times`; the end of the move is added.
        labels: head the columns with the system's labels. A `.mat` file gets them as cell arrays.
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
        columns += (obj.delivered,) * has_drive(obj.protocol.transfer.system)
        table, transfer = (
            dict(zip("tuqvw", map(np.asarray, columns))),
            obj.protocol.transfer,
        )
    else:
        table, transfer = _sample(obj, times, dt), obj.transfer
    with atomic_write(path) as file:
        if suffix == ".mat":
            from scipy.io import savemat  # Slow to import, and seldom needed.

            named = [x for x in _QUANTITIES if labels and x in table]
            cells = {
                f"{x}_labels": np.array(_labels(transfer, x, table[x].shape[1]), object)
                for x in named
            }
            savemat(file, table | cells, oned_as="column")
        else:
            _write_csv(file, table, transfer if labels else None)
