"""What a lag, a delay and friction that sticks cost a sweep."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsta as sta
from benchmarks.cases.workloads import REACH, seventh
from benchmarks.timing import begin_benchmark, best_times, print_table

jax.config.update("jax_enable_x64", True)

SIZE = 2**16


def rubbing(system: sta.System, friction: list[float]) -> sta.System:
    viscous = system.rayleigh

    def rayleigh(q, v, p):
        return viscous(q, v, p) + p["friction"] @ jnp.abs(v[: len(friction)])

    return system.replace(rayleigh=rayleigh, params={"friction": friction})


def kinds(system: sta.System, friction: list[float]) -> dict[str, sta.System]:
    return {
        "ideal": system,
        "a lag of 0.1 s": system.replace(drive=sta.Drive(lag=0.1)),
        "a delay of 0.03 s": system.replace(drive=sta.Drive(delay=0.03)),
        "dry friction": rubbing(system, friction),
    }


def arm() -> tuple[dict, sta.Ensemble]:
    """The paper's move and initial errors. Both joints stick, as members stop early or turn."""
    move = seventh(is_limited=False)
    ends, shape = (move.transfer.start, move.transfer.target), sta.shapes.seventh
    design = lambda x: sta.shortcut(sta.Transfer(x, *ends), move.duration, shape=shape)
    moves = {k: design(x) for k, x in kinds(move.transfer.system, [20.0, 5.0]).items()}
    return moves, sta.Ensemble(sta.Uniform(REACH), size=SIZE)


def crane() -> tuple[dict, sta.Ensemble]:
    """A crane under the same table of 40 forces, with a load that swings from the start."""
    times = np.linspace(0, 4, 41)
    force = 8 * np.sin(np.pi / 2 * times) * (times < 3)
    design = lambda x: sta.InputTable(sta.Transfer(x, [0, 0], [0, 0]), times, force)
    moves = {k: design(x) for k, x in kinds(sta.systems.crane(), [3.0]).items()}
    return moves, sta.Ensemble(sta.Uniform(np.array([0.01, 0.05])), size=SIZE)


def speeds(moves: dict, ensemble: sta.Ensemble) -> list[str]:
    runs = [
        functools.partial(sta.sweep, x, ensemble, progress=False)
        for x in moves.values()
    ]
    for run in runs:
        if not run().ok.all():
            raise RuntimeError("Some members missed the tolerance.")
    ideal, *others = best_times(runs, 5)
    return [f"{SIZE / ideal:,.0f}", *(f"{ideal / x:.2f}" for x in others)]


def main() -> None:
    begin_benchmark()
    problems = {"the paper's arm": arm(), "a crane": crane()}
    rows = [(name, *speeds(*x)) for name, x in problems.items()]
    header = "", "ideal, runs/s", *list(problems["a crane"][0])[1:]
    print_table(
        "Speed over that of the ideal machine, at the default tolerance", header, rows
    )


if __name__ == "__main__":
    main()
