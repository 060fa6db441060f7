"""Tabulate a feedback for a controller: a row for each sample, and one for the target."""

from typing import Any, cast

import numpy as np

from ..design.feedback._lqr import LQR
from ..mechanics._transfer import bounds
from ..protocols._kept import kept
from ..protocols._open_loop import AppliedInput, tidy
from ..protocols._pid import PID

# Within a hold, the feed-forward is a polynomial of this degree. Its error then moves the state at
# the next sample by the square of what it would otherwise.
_DEGREE = 3


def _feed_forward(feedback: LQR, times: np.ndarray) -> dict[str, np.ndarray]:
    """Give the input's mean over each hold; and if it is not held, its Legendre coefficients."""
    edges = np.append(times, times[-1] + np.asarray(feedback.dt))
    found = AppliedInput(feedback.protocol, edges[-1], clipped=False).legendre(
        edges, _DEGREE
    )
    return {"u": found[:, 0]} | ({"f": found[:, 1:]} if found[:, 1:].any() else {})


def controller_table(feedback: PID | LQR) -> dict[str, np.ndarray]:
    count, own = feedback.num_samples, cast(Any, kept(feedback))
    times = np.arange(count + 1) * np.asarray(feedback.dt)
    # The last row lies after the move, even if a sample falls on its end.
    read = np.append(times[:-1], times[-1] + np.asarray(feedback.dt) / 1e3).astype(
        times.dtype
    )
    table: dict[str, Any] = {"t": tidy(times)}
    if isinstance(feedback, PID):
        table["u"] = (
            np.reshape(own._feed_forward(read), (count + 1, -1)) * feedback.feedforward
        )
    else:
        table |= _feed_forward(feedback, times)
    table |= {
        k: np.reshape(x, (count + 1, -1)) for k, x in zip("qva", own.reference(read))
    }
    columns = feedback._columns()
    columns |= dict(
        zip(("umin", "umax"), np.asarray(bounds(feedback.transfer, "input"))[:, None])
    )
    every_row = lambda x: np.broadcast_to(x, (count + 1, *np.shape(x)[1:]))
    return {name: every_row(np.asarray(x)) for name, x in (table | columns).items()}
