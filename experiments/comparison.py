"""Every protocol on the paper's problem, under four kinds of error."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxsta as sta

from . import problem
from .report import Row, main, new_figure, write_table

ERRORS = {
    "initial error": problem.initial_errors(),
    "input noise": problem.GAUSSIAN_NOISE,
    "measurement noise": problem.MEASUREMENT_NOISE,
    "2 % mass error": sta.Ensemble(params={"m": [19.6, 20.4]}),
}


def _tuned(protocol: sta.AbstractProtocol) -> sta.AbstractProtocol:
    return sta.tune(protocol, problem.initial_errors()).protocol


DESIGNS: dict[str, Callable[[], sta.AbstractProtocol]] = {
    "quintic": lambda: sta.shortcut(problem.MOVE),
    "seventh-order": problem.seventh,
    "bang-off-bang": lambda: sta.bang_off_bang(problem.KINEMATIC),
    "time-optimal": lambda: problem.time_optimal(False),
    "time-optimal, θ ≥ 0": lambda: problem.time_optimal(True),
    "fastest, degree 7": lambda: sta.fastest_shortcut(problem.MOVE, degree=7),
    "fastest, degree 11": lambda: sta.fastest_shortcut(problem.MOVE, degree=11),
    "fastest, degree 21": lambda: sta.fastest_shortcut(problem.MOVE, degree=21),
    "fastest, degree 21, θ ≥ 0": lambda: sta.fastest_shortcut(
        problem.ABOVE_FLOOR, degree=21
    ),
    "robust, degree 15": lambda: sta.robust_shortcut(
        problem.MOVE,
        problem.initial_errors(),
        duration=2.535,
        degree=15,
        objective="squared_state_error",
    ),
    "PID, the paper's": problem.pid,
    "PID, tuned": lambda: _tuned(problem.pid()),
    "PID, tuned, feed-forward": lambda: _tuned(problem.pid(feedforward=True)),
    "single shot, tuned": problem.single_shot,
    "smooth shot": lambda: sta.SmoothShot(problem.seventh()),
    "smooth shot, told the noise": lambda: sta.SmoothShot(
        problem.seventh(), measurement_noise=problem.SENSOR_NOISE
    ),
}


def largest_step(protocol: sta.AbstractProtocol) -> float:
    """Roughness: the most that an input changes in 1 ms, in % of its limit, on the corner run."""
    times = np.minimum(np.arange(4001) * 1e-3, float(protocol.duration))
    one = sta.simulate(protocol, position_error=problem.CORNER, times=times)
    return 100 * np.max(np.abs(np.diff(one.input, axis=0)) / problem.MAX_INPUT)


def _measure(design: Callable[[], sta.AbstractProtocol]) -> list[float]:
    began = time.perf_counter()
    protocol = design()
    row = [
        time.perf_counter() - began,
        float(protocol.duration),
        largest_step(protocol),
    ]
    for ensemble in ERRORS.values():
        summary = sta.sweep(protocol, ensemble).summary()
        row += [
            100 * summary.mean_energy_error,
            np.nan if summary.num_failed else summary.state_error.rms,
        ]
    return row


def run(folder: Path) -> list[Row]:
    table = np.array([_measure(design) for design in DESIGNS.values()])
    header = ["protocol", "design time [s]", "duration [s]", "largest step in 1 ms [%]"]
    header += [
        f"{kind}: {error}" for kind in ERRORS for error in ("MRE [%]", "state RMS")
    ]
    write_table(
        folder / "comparison.csv",
        header,
        [[name, *row] for name, row in zip(DESIGNS, table)],
        5,
    )

    figure, axes = new_figure(1, 4, 3.4, 5.4)
    places = -np.arange(len(DESIGNS))
    for axis, column in zip(axes, (1, 2)):
        axis.barh(places, table[:, column], color="0.6", log=column == 2)
        axis.set_xlabel(header[column + 1])
    for axis, first, label in zip(
        axes[2:],
        (3, 4),
        ("mean energy error [%]", "RMS state error [norm in SI units]"),
    ):
        for kind, marker, values in zip(ERRORS, "os^x", table[:, first::2].T):
            # An open loop ignores its sensor, and leaves only the solver's error.
            shown = (table[:, 8] > 1e-5) | (kind != "measurement noise")
            axis.semilogx(np.where(shown, values, np.nan), places, marker, label=kind)
        axis.set_xlabel(label)
        axis.grid(axis="y", color="0.9")
    for i, axis in enumerate(axes):
        axis.set_yticks(places, [name * (i == 0) for name in DESIGNS])
        axis.set_ylim(places[-1] - 0.7, 0.7)
    figure.legend(
        *axes[2].get_legend_handles_labels(), loc="outside upper right", ncols=4
    )
    figure.savefig(folder / "comparison.png")
    return []


if __name__ == "__main__":
    main("comparison", run)
