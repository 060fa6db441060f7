"""Figure 3: the energy error over a grid of initial errors."""

from pathlib import Path

import jaxsta as sta

from . import problem
from .report import Row, main, mre_row, new_figure, save_figure


def run(folder: Path) -> list[Row]:
    figure, axes = new_figure(2, 3)
    # The paper's three panels, and below each what improves on it.
    cases = [
        ("seventh-order", "3.372", problem.seventh()),
        ("time-optimal, θ ≥ 0", "1.063", problem.time_optimal(True)),
        ("PID", "1.344", problem.pid()),
        ("single shot", "0.891", problem.single_shot()),
        ("time-optimal", "1.063", problem.time_optimal(False)),
        ("PID with feed-forward", "", problem.pid(feedforward=True)),
    ]
    rows = []
    for axis, (name, paper, protocol) in zip(axes.flat, cases):
        result = sta.sweep(protocol, problem.initial_errors())
        title = f"{name}\nmean {100 * float(result.mean_energy_error):.3f} %"
        sta.plot.error_map(result, axis).set_title(title, fontsize="medium")
        rows.append(
            mre_row(
                f"{name}, grid MRE",
                paper,
                result,
                f"state RMS {result.summary().state_error.rms:.3g}",
            )
        )
    save_figure(figure, axes, folder / "figure3.png")
    return rows


if __name__ == "__main__":
    main("initial_error", run)
