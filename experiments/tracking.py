"""Figure 5: PID tracking with a noisy sensor."""

from pathlib import Path

import numpy as np

import jaxsta as sta

from . import problem
from .report import Row, main, mre_row, new_figure


def run(folder: Path) -> list[Row]:
    pid = problem.pid()
    samples = np.asarray(pid.sample_times())
    reach = np.asarray(problem.SENSOR_NOISE.half_width)
    noise = np.random.default_rng(0).uniform(-reach, reach, (len(samples), 2))
    one = sta.simulate(
        pid, ensemble=sta.Ensemble(measurement_noise=noise[None]), member=0
    )

    figure, axes = new_figure(2, 2, 5.2)
    sta.plot.trajectory(problem.seventh(), axes[0], label="reference")
    sta.plot.trajectory(one, axes[0], label="PID", color="C3", linestyle="--")
    correction = np.asarray(one.input - pid.input(one.times))
    axes[1, 0].plot(one.times, correction, linewidth=0.7, label=["Δτ [N m]", "Δf [N]"])
    axes[1, 1].plot(samples, noise, linewidth=0.7, label=["δθ [rad]", "δr [m]"])
    for axis, label in zip(
        axes[1], ["applied minus nominal input", "measurement noise"]
    ):
        axis.set(xlabel="t [s]", ylabel=label)
        axis.legend(fontsize="small")
    figure.savefig(folder / "figure5.png")
    result = sta.sweep(pid, problem.MEASUREMENT_NOISE)
    return [mre_row("PID, measurement noise MRE", "1.559", result, "uniform")]


if __name__ == "__main__":
    main("tracking", run)
