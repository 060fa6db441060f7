"""The appendix: a trap that realises the move, for a particle and for a wave packet."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxsta as sta

from . import problem
from .report import Row, main, new_figure, save_figure
from .wave_packet import Packet, Trap, propagate

HBARS = (0.3, 0.1, 0.03, 0.01)
TIMES = np.linspace(0, 2.535, 128)


def undamped_trap() -> sta.PolarTrap:
    move = sta.Transfer(sta.systems.r_theta(B=0), problem.START, problem.TARGET)
    return sta.PolarTrap(sta.shortcut(move, TIMES[-1], shape=sta.shapes.seventh))


def packets(
    trap: sta.PolarTrap, hbars: tuple[float, ...], points: tuple[int, int] = (48, 32)
) -> dict[str, list[Packet]]:
    """Under the shortcut's set points, and under a linear ramp between their ends."""
    transfer, (first, last) = trap.protocol.transfer, trap.set_points(TIMES[[0, -1]])
    params = transfer.system.params

    def set_points(t, ramped):
        return jnp.where(
            ramped, first + (last - first) * t / TIMES[-1], trap.set_points(t)
        )

    found = {}
    for name, ramped in (("shortcut", False), ("linear ramp", True)):
        drive = Partial(set_points, ramped=jnp.array(ramped))
        well = Trap(params["m"], params["g"], trap.k, trap.omega, drive)
        ends = transfer.start, transfer.target, jnp.asarray(TIMES)
        found[name] = [
            propagate(well, jnp.array(hbar), *ends, points) for hbar in hbars
        ]
    return found


def run(folder: Path) -> list[Row]:
    trap = undamped_trap()
    classical = np.asarray(trap.protocol.reference(TIMES)[0])
    rows = [
        Row(
            f"Hamiltonian flow, {frame} frame: largest distance",
            "",
            "",
            np.abs(trap.flow(TIMES, frame=frame) - classical).max(),
        )
        for frame in ("lab", "rotating")
    ]
    found = packets(trap, HBARS)
    figure, axes = new_figure(3, 2, 5.0)
    sta.plot.trajectory(
        trap.protocol, axes[0], label="classical", color="k", linewidth=3, alpha=0.3
    )
    for i, axis in enumerate(axes[0]):
        axis.plot(
            TIMES, trap.set_points(TIMES)[:, i], "k:", label="the trap's set point"
        )
        for name, runs in found.items():
            axis.plot(
                TIMES,
                runs[0].mean_position[:, i],
                label=f"mean, {name}, ħ = {HBARS[0]}",
            )
    distances = np.array(
        [np.abs(x.mean_position - classical).max(axis=0) for x in found["shortcut"]]
    )
    for axis, name, values in zip(axes[1], ("⟨θ⟩ [rad]", "⟨r⟩ [m]"), distances.T):
        axis.loglog(HBARS, values, "o-")
        axis.set(xlabel="ħ [J s]", ylabel=f"largest distance of {name}")
    for axis, (name, runs) in zip(axes[2], found.items()):
        axis.loglog(HBARS, [x.excitation for x in runs], "o-")
        axis.set(xlabel="ħ [J s]", ylabel="final excitation [J]", title=name)
        for hbar, x in zip(HBARS, runs):
            checks = f"norm error {x.norm_error:.0e}, on the grid's rim {x.on_rim:.0e}"
            rows.append(
                Row(f"excitation, {name}, ħ = {hbar}", "J", "", x.excitation, checks)
            )
    axes[2, 1].set(yscale="linear", ylim=(0, 1.1 * found["linear ramp"][0].excitation))
    for hbar, distance in zip(HBARS, distances):
        rows += [
            Row(f"largest distance of ⟨{name}⟩, ħ = {hbar}", unit, "", x)
            for name, unit, x in zip("θr", ("rad", "m"), distance)
        ]
    axes[0, 0].legend(fontsize="small")
    save_figure(figure, axes, folder / "quantum.png")
    return rows


if __name__ == "__main__":
    main("quantum", run)
