"""Figure 7: the energy error of the 4 s quintic, redesigned for each damping."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.colors import LogNorm

import jaxsta as sta

from . import problem
from .report import Row, main, new_figure, save_figure

DAMPING = np.linspace(0, 200, 21)


def errors(damping: jax.Array) -> jax.Array:
    """With exact inputs; with 1,001 samples of them, joined; and 0.1 mm off in r."""
    move = sta.Transfer(sta.systems.r_theta(B=damping), problem.START, problem.TARGET)
    exact, times = sta.shortcut(move, 4.0, throw=False), np.linspace(0, 4, 1001)
    sampled = sta.InputTable(move, times, exact.input(times), "linear")
    starts = sta.Ensemble(position_error=[[0, 0], [0, 1e-4]])
    runs = sta.sweep(exact, starts, tol=1e-9, steps=1000)
    replayed = sta.sweep(sampled, sta.Ensemble(size=1))
    found = jax.numpy.concatenate([runs.energy_error, replayed.energy_error])
    ok = jax.numpy.concatenate([runs.ok, replayed.ok])
    return jax.numpy.where(ok, found, np.nan)[np.array([0, 2, 1])]


def run(folder: Path) -> list[Row]:
    table = np.asarray(
        jax.jit(jax.vmap(errors))(sta.grid([0, 0], [200, 200], len(DAMPING)))
    )
    forms = ("exact inputs", "1,001 input samples", "0.1 mm initial error in r")
    remarks = (
        "the solver's error; the true value is 0",
        "matches the paper's figure",
        "",
    )
    figure, axes = new_figure(1, 3, 4.6, 3.7)
    rows = []
    for axis, form, remark, column in zip(axes, forms, remarks, table.T):
        grid = np.maximum(column, 1e-16).reshape(len(DAMPING), -1)
        image = axis.pcolormesh(DAMPING, DAMPING, grid.T, norm=LogNorm())
        figure.colorbar(image, ax=axis, label="energy error [share of the target's]")
        axis.set(xlabel="B₁ [N m s/rad]", ylabel="B₂ [N s/m]", title=form)
        rows.append(
            Row(f"damping scan, largest RE, {form}", "", "< 4e-4", column.max(), remark)
        )
    save_figure(figure, axes, folder / "figure7.png")
    return rows


if __name__ == "__main__":
    main("damping", run)
