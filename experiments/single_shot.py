"""Figure 6: the single-shot correction, tuned."""

from pathlib import Path

import numpy as np

import jaxsta as sta

from . import problem
from .report import Row, main, new_figure, save_figure


def run(folder: Path) -> list[Row]:
    tuned = problem.single_shot()
    plain, corrected = (
        sta.simulate(protocol, position_error=problem.CORNER, times=5001)
        for protocol in (problem.seventh(), tuned)
    )
    figure, axes = new_figure(2, 2, 5.2)
    sta.plot.trajectory(tuned, axes[0], label="reference", color="tab:blue")
    sta.plot.trajectory(plain, axes[0], label="uncorrected", color="tab:green", ls="--")
    sta.plot.trajectory(corrected, axes[0], label="corrected", color="tab:red", ls=":")
    sta.plot.inputs(plain, axes[1], label="nominal", color="tab:orange")
    sta.plot.inputs(corrected, axes[1], label="corrected", color="tab:purple", ls="--")
    save_figure(figure, axes, folder / "figure6.png")
    values = ", ".join(f"{c:.3g}" for c in np.asarray(tuned.c))
    return [
        Row("seventh-order, corner RE", "%", "8.401", 100 * plain.energy_error),
        Row(
            "single shot, corner RE",
            "%",
            "0.581",
            100 * corrected.energy_error,
            f"at {float(tuned.t_measure):.3f} s, c = ({values})",
        ),
    ]


if __name__ == "__main__":
    main("single_shot", run)
