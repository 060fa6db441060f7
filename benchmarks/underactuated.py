"""The crane's fastest polynomial forces from cold, and LQR on a cart's swing-up.

python -m benchmarks.underactuated
"""

import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np

import jaxsta as sta
from benchmarks import input_shaping as crane
from benchmarks.timing import begin_benchmark, print_table, timed

# By degree: IPOPT's best of several starts, confirmed by replay.
KNOWN = {9: 3.06509, 15: 2.97941}


def configure() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def fastest(degree: int) -> list[str]:
    design = lambda: sta.fastest_shortcut(crane.crane_move(), degree=degree)
    (cold, found), (warm, _) = timed(design), timed(design)
    force = crane.as_design(found)
    miss = crane.final_state(force, crane.ROPE) - [crane.DISTANCE, 0, 0, 0]
    return [
        f"{degree}",
        f"{float(found.duration):.5f}",
        f"{100 * (float(found.duration) / KNOWN[degree] - 1):+.3f} %",
        f"{np.abs(miss).max():.0e}",
        f"{crane.peak_force(force):.4f}",
        f"{cold:.0f}",
        f"{warm:.2f}",
    ]


def swing_up() -> sta.Transfer:
    def lagrangian(q: jax.Array, v: jax.Array, p: None) -> jax.Array:
        coupling = 0.15 * v[0] * v[1] + 1.4715
        return 0.65 * v[0] ** 2 + coupling * jnp.cos(q[1]) + 0.0375 * v[1] ** 2

    push = lambda q, u, p: jnp.array([u[0], 0.0])
    cart = sta.System(lagrangian, actuation=push, num_inputs=1)
    return sta.Transfer(cart, [0, 0], [1, np.pi], sta.Limits(max_input=20))


def tracking() -> list[list[str]]:
    swing = sta.shortcut(swing_up(), 2.0)
    errors = sta.Ensemble(sta.Gaussian(0.02), size=1000)
    lqr = lambda **options: sta.LQR(swing, 1.0, 0.1, dt=0.01, **options)
    runs = {
        "open loop": (swing, 0.0),
        "LQR": (lqr(), 0.0),
        "LQR, final_weight=1e6": (lqr(final_weight=1e6), 0.0),
        "LQR, settle=10": (lqr(), 10.0),
    }
    summaries = {
        name: sta.sweep(x, errors, settle=t).summary() for name, (x, t) in runs.items()
    }
    return [
        [name, f"{x.state_error.rms:.2g}", f"{x.num_failed}"]
        for name, x in summaries.items()
    ]


def main() -> None:
    configure()
    begin_benchmark()
    with multiprocessing.get_context("spawn").Pool(
        1, configure, maxtasksperchild=1
    ) as pool:
        rows = pool.map(fastest, KNOWN, chunksize=1)
    header = (
        "degree",
        "duration",
        "over IPOPT's",
        "miss",
        "peak [N]",
        "cold [s]",
        "warm [s]",
    )
    print_table("The crane, each in a new process", header, rows)
    print_table("The swing-up", ("protocol", "RMS state error", "failed"), tracking())


if __name__ == "__main__":
    main()
