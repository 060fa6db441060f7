"""Figure 3: the energy error over a grid of initial errors."""

from pathlib import Path

import jaxsta as sta

from . import problem
from .report import Row, main, mre_row, new_figure


def run(folder: Path) -> list[Row]:
    figure, axes = new_figure(2, 3)
    cases = [
        ("seventh-order", "3.372", problem.seventh()),
        ("time-optimal, θ ≥ 0", "1.063", problem.time_optimal(True)),
        ("PID", "1.344", problem.pid()),
        ("time-optimal", "1.063", problem.time_optimal(False)),
        ("PID with feed-forward", "", problem.pid(feedforward=True)),
    ]
    rows = []
    for axis, (name, paper, protocol) in zip(axes.flat, cases):
        result = sta.sweep(protocol, problem.initial_errors())
        sta.plot.error_map(result, axis).set_title(name)
        rows.append(
            mre_row(
                f"{name}, grid MRE",
                paper,
                result,
                f"state RMS {result.summary().state_error.rms:.3g}",
            )
        )
    axes[-1, -1].remove()
    figure.savefig(folder / "figure3.png")
    return rows


if __name__ == "__main__":
    main("initial_error", run)
