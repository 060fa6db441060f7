"""Figure 2: the open-loop protocols and their durations."""

from pathlib import Path

import numpy as np

import jaxsta as sta

from . import problem
from .report import Row, main, new_figure, save_figure


def run(folder: Path) -> list[Row]:
    kinematic = sta.bang_off_bang(problem.KINEMATIC)
    floor, free = problem.time_optimal(True), problem.time_optimal(False)
    figure, axes = new_figure(2, 2, 5.2)
    for name, protocol, colour, dashes in [
        ("quintic", sta.shortcut(problem.MOVE, 4.0), "tab:orange", "-"),
        ("seventh-order", problem.seventh(), "tab:red", "--"),
        ("bang-off-bang", kinematic, "tab:blue", ":"),
        ("time-optimal, θ ≥ 0", floor, "tab:purple", "-."),
        ("time-optimal", free, "tab:green", "-"),
    ]:
        label = f"{name}, {float(protocol.duration):.3f} s"
        style = {"color": colour, "linestyle": dashes}
        sta.plot.trajectory(protocol, axes[0], label=label, **style)
        sta.plot.inputs(protocol, axes[1], **style)
    save_figure(figure, axes, folder / "figure2.png")
    figure, axes = new_figure(2, 1, 6.0, 2.4)
    sta.plot.switching_functions(free, axes)
    figure.savefig(folder / "switching_functions.png")

    shortest = lambda move, shape: sta.shortcut(move, shape=shape).duration
    slower = sta.Limits(max_velocity=[0.4, 1.5], max_acceleration=[0.3, 1.1])
    slower = sta.bang_off_bang(
        sta.Transfer(problem.ARM, problem.START, problem.TARGET, slower)
    )
    poles = np.asarray(problem.ARM.linearize(problem.TARGET).poles)
    return [
        Row("target energy", "J", "", problem.ARM.energy(problem.TARGET, 0)),
        Row(
            "least stable pole at the target",
            "1/s",
            "",
            poles[0].real,
            "a saddle, not an oscillator",
        ),
        Row(
            "shortest quintic", "s", "3.615", shortest(problem.MOVE, sta.shapes.quintic)
        ),
        Row(
            "shortest seventh-order",
            "s",
            "2.535",
            shortest(problem.MOVE, sta.shapes.seventh),
        ),
        Row(
            "shortest quintic, kinematic limits",
            "s",
            "",
            shortest(problem.KINEMATIC, sta.shapes.quintic),
        ),
        Row(
            "bang-off-bang",
            "s",
            "3.364",
            kinematic.duration,
            "θ is the slower coordinate",
        ),
        Row(
            "bang-off-bang, radial limit 1.1 m/s²",
            "s",
            "3.364",
            slower.duration,
            "the paper prints 1.2",
        ),
        Row("time-optimal", "s", "1.755", free.duration, "θ swings below 0"),
        Row("time-optimal, θ ≥ 0", "s", "1.755", floor.duration),
    ]


if __name__ == "__main__":
    main("protocols", run)
