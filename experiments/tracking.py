"""Figure 5: PID tracking with a noisy sensor."""

from pathlib import Path

import numpy as np

import jaxsta as sta

from . import problem
from .report import Row, main, mre_row, new_figure, save_figure


def run(folder: Path) -> list[Row]:
    pid = problem.pid()
    samples = np.asarray(pid.sample_times())
    reach = np.asarray(problem.SENSOR_NOISE.half_width)
    noise = np.random.default_rng(0).uniform(-reach, reach, (len(samples), 2))
    one = sta.simulate(
        pid, ensemble=sta.Ensemble(measurement_noise=noise[None]), member=0
    )

    figure, axes = new_figure(3, 2, 5.2, 2.5)
    sta.plot.trajectory(problem.seventh(), axes[0], label="reference", color="tab:blue")
    sta.plot.trajectory(one, axes[0], label="PID", color="tab:red", linestyle="--")
    correction = np.asarray(one.input - pid.input(one.times))
    # Each channel has its own unit, and so its own axis.
    for i, (name, misread, style) in enumerate(
        [
            ("Δτ [N m]", "θ [rad]", {"color": "tab:orange"}),
            ("Δf [N]", "r [m]", {"color": "tab:purple", "linestyle": "--"}),
        ]
    ):
        axes[1, i].plot(
            one.times, correction[:, i], linewidth=0.7, color=style["color"]
        )
        axes[1, i].set(xlabel="t [s]", ylabel=f"PID less nominal, {name}")
        axes[2, i].plot(samples, noise[:, i], linewidth=0.7, **style)
        axes[2, i].set(xlabel="t [s]", ylabel=f"noise on {misread}")
    save_figure(figure, axes, folder / "figure5.png", "abccdd")
    result = sta.sweep(pid, problem.MEASUREMENT_NOISE)
    return [mre_row("PID, measurement noise MRE", "1.559", result, "uniform")]


if __name__ == "__main__":
    main("tracking", run)
