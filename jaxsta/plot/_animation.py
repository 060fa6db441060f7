"""This module draws a planar system's move as a GIF, with its ensemble's cloud."""

import base64
import dataclasses
import io
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._arguments import as_count, as_positive
from .._files import atomic_write
from .._progress import shows_progress
from ..protocols._base import AbstractProtocol
from ..protocols._checks import check_protocol
from ..protocols._settling import settled
from ..simulation._simulate import simulate, simulate_members
from ..simulation.ensembles import Ensemble

_MOST_FRAMES = 2000


@dataclasses.dataclass(frozen=True)
class Animation:
    """This is a GIF, which shows itself in a notebook."""

    gif: bytes = dataclasses.field(repr=False)

    def save(self, path: str | os.PathLike) -> None:
        """Write it to `path`, which must end in `.gif`."""
        if Path(path).suffix.lower() != ".gif":
            raise ValueError(f"`path` must end in .gif, but is {os.fspath(path)!r}.")
        with atomic_write(path) as file:
            file.write(self.gif)

    def _repr_html_(self) -> str:
        data = base64.b64encode(self.gif).decode()
        return f'<img alt="animation of the move" src="data:image/gif;base64,{data}">'


def _render(times: np.ndarray, chain: np.ndarray, cloud: np.ndarray) -> list:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    canvas = FigureCanvasAgg(Figure(figsize=(4.4, 4.0), dpi=90, layout="constrained"))
    axis = canvas.figure.subplots()
    axis.plot(*chain[:, -1].T, color="0.8", linewidth=1)
    axis.plot(*chain[-1].T, "o--", color="0.7", markersize=4)
    (rods,) = axis.plot([], [], "o-", color="C0", linewidth=2.5)
    (dots,) = axis.plot([], [], ".", color="C3", markersize=3, alpha=0.6)
    points = np.concatenate([chain.reshape(-1, 2), cloud.reshape(-1, 2)])
    axis.update_datalim(points[np.isfinite(points).all(axis=1)])
    axis.margins(0.08)
    axis.set(xlabel="x [m]", ylabel="y [m]", aspect="equal", adjustable="datalim")
    images = []
    for i, t in enumerate(times):
        rods.set_data(*chain[i].T)
        dots.set_data(*cloud[:, i].T)
        axis.set_title(f"t = {t:.3g} s")
        canvas.draw()
        canvas.figure.set_layout_engine("none")  # Or the axes would jitter.
        images.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    return images


@shows_progress
def animate(
    protocol: AbstractProtocol,
    ensemble: Ensemble | None = None,
    *,
    frames: int = 50,
    members: int = 200,
    seconds: Any = 3.0,
    settle: Any = 0.0,
) -> Animation:
    """Animate the unperturbed run, with the tips of up to `members` of an ensemble as a cloud.

    The system needs a `drawing`. The move plays in `seconds`, whatever its duration.
    `settle` is as for `sweep`.
    """
    check_protocol(protocol)
    system = protocol.transfer.system
    if system.drawing is None:
        raise ValueError(
            "The system of `protocol` has no `drawing`. Give sta.System one: a function "
            "from (q, p) to the (x, y) points of a chain of rods."
        )
    frames = as_count("frames", frames, 2, _MOST_FRAMES)
    delay = 1000 * float(as_positive("seconds", seconds)) / frames
    chain_at = lambda t, q, p: (
        system._with_params(p)._at(time=t)._call("drawing", q).reshape(-1, 2)
    )
    run = simulate(protocol, times=frames, settle=settle)
    draw = lambda q, p: jax.vmap(chain_at, (0, 0, None))(run.times, q, p)
    cloud = np.zeros((0, frames, 2))
    if ensemble is not None:
        positions, params = simulate_members(
            settled(protocol, settle, None),
            ensemble,
            as_count("members", members),
            run.times,
        )
        cloud = np.asarray(jax.jit(jax.vmap(draw))(positions, params))[:, :, -1]
    chain = np.asarray(jax.jit(draw)(run.position, system.params))
    first, *rest = _render(np.asarray(run.times), chain, cloud)
    file, delays = io.BytesIO(), [delay] * (frames - 1) + [1000]
    first.save(file, "GIF", save_all=True, append_images=rest, duration=delays, loop=0)
    return Animation(file.getvalue())
