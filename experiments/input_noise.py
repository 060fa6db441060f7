"""Figure 4: where noisy inputs leave the arm."""

from pathlib import Path

import jaxsta as sta

from . import problem
from .report import Row, main, mre_row, new_figure


def run(folder: Path) -> list[Row]:
    figure, axis = new_figure(1, 1, 6.0, 4.6)
    gaussian, uniform = (
        (problem.GAUSSIAN_NOISE, "Gaussian"),
        (problem.UNIFORM_NOISE, "uniform"),
    )
    rows = []
    for name, paper, protocol, (noise, kind), drawn in [
        ("seventh-order", "1.307", problem.seventh(), gaussian, True),
        ("seventh-order", "1.307", problem.seventh(), uniform, False),
        ("time-optimal, θ ≥ 0", "0.598", problem.time_optimal(True), gaussian, True),
        ("time-optimal", "0.598", problem.time_optimal(False), gaussian, False),
        ("PID", "0.951", problem.pid(), gaussian, True),
        ("PID", "0.951", problem.pid(), uniform, False),
    ]:
        result = sta.sweep(protocol, noise)
        rows.append(mre_row(f"{name}, input noise MRE", paper, result, kind))
        if drawn:
            sta.plot.final_states(result, axis, label=name)
    figure.savefig(folder / "figure4.png")
    return rows


if __name__ == "__main__":
    main("input_noise", run)
