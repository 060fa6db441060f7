"""Figure 6: the single-shot correction, tuned."""

from pathlib import Path

import numpy as np

import jaxsta as sta

from . import problem
from .report import Row, main, mre_row, new_figure


def run(folder: Path) -> list[Row]:
    tuned = problem.single_shot()
    plain, corrected = (
        sta.simulate(protocol, position_error=problem.CORNER, times=5001)
        for protocol in (problem.seventh(), tuned)
    )
    figure, axes = new_figure(2, 2, 5.2)
    sta.plot.trajectory(tuned, axes[0], label="reference")
    for label, one, style in [
        ("uncorrected", plain, "C2--"),
        ("corrected", corrected, "C3:"),
    ]:
        style = {"color": style[:2], "linestyle": style[2:], "label": label}
        sta.plot.trajectory(one, axes[0], **style)
        sta.plot.inputs(one, axes[1], **style)
    figure.savefig(folder / "figure6.png")
    result = sta.sweep(tuned, problem.initial_errors())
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
        mre_row(
            "single shot, grid MRE",
            "0.891",
            result,
            f"state RMS {result.summary().state_error.rms:.3g}",
        ),
    ]


if __name__ == "__main__":
    main("single_shot", run)
