"""Calls whose warm time is compared with an earlier commit's. Run alone, it times them on demand.

They use only the public interface, so that any release can make them.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax

import jaxsta as sta
from benchmarks.cases.workloads import REACH, seventh, workload
from benchmarks.timing import best_times, timed

# Two lengths of tuning, whose difference in time is that of their further steps.
_FEW_STEPS, _MANY_STEPS = 5, 45


def _sweep(
    protocol: sta.AbstractProtocol, ensemble: sta.Ensemble, rounds: int = 5
) -> Callable:
    run = lambda: sta.sweep(protocol, ensemble, progress=False)
    return lambda: best_times([run], rounds)[0]


def _grid(reach: float, points: int) -> sta.Ensemble:
    return sta.Ensemble(sta.grid(-reach * REACH, reach * REACH, points))


def _new_protocols() -> Callable:
    """Each call has a protocol of its own, whose steps must be chosen anew."""
    move, errors = seventh().transfer, _grid(1, 10)

    def call() -> float:
        duration = 2.6 + time.perf_counter() % 1e-3
        return _sweep(
            sta.shortcut(move, duration, shape=sta.shapes.seventh), errors, 1
        )()

    return lambda: min(call() for _ in range(5))


def _tuning_step(protocol: sta.AbstractProtocol) -> Callable:
    errors = _grid(1, 10)
    tune = lambda n: timed(
        lambda: sta.tune(protocol, errors, iterations=n, progress=False)
    )
    short = []

    def call() -> float:
        short.append(tune(_FEW_STEPS)[0])
        return (tune(_MANY_STEPS)[0] - min(short)) / (_MANY_STEPS - _FEW_STEPS)

    return call


def _time_optimal(from_a_guess: bool) -> Callable:
    usual = seventh().transfer
    move = sta.Transfer(usual.system, usual.start, [0.8, 3.9], usual.limits)
    guess = sta.time_optimal(usual) if from_a_guess else None
    run = lambda: sta.time_optimal(move if from_a_guess else usual, guess=guess)
    return lambda: best_times([run], 5)[0]


def _on_a_stop() -> Callable:
    """Half of the members hit a stop at the target's length."""
    usual = seventh().transfer
    arm = usual.system
    system = sta.System(
        arm.lagrangian,
        arm.rayleigh,
        params=arm.params,
        gaps=lambda q, p: 4.001 - q[1],
        restitution=0.5,
    )
    move = sta.Transfer(system, usual.start, usual.target, usual.limits)
    return _sweep(sta.shortcut(move, 2.535, shape=sta.shapes.seventh), _grid(1, 128), 2)


def _design(designer: Callable, *args: Any) -> Callable:
    return lambda: best_times([lambda: designer(*args)], 2)[0]


def _summary(name: str, size: int) -> Callable:
    run = lambda: sta.sweep(*workload(name, size), summary_only=True, progress=False)
    return lambda: best_times([run], 2)[0]


_SIZES = {"a": 2**18, "b": 2**13, "c": 2**14, "d": 2**15, "white": 2**16}

# Each builds a function that gives the seconds of one call.
CALLS = {
    **{
        f"({name}) with {size:,} members": lambda x=(name, size): _sweep(
            *workload(*x), 2
        )
        for name, size in _SIZES.items()
    },
    "(a) as a summary of 524,288": lambda: _summary("a", 2**19),
    "SingleShot, 16,384 members": lambda: _sweep(
        sta.SingleShot(seventh(), 0.3, [1, 0.5, 0.02, 0.3, 0.02]), _grid(1, 128), 2
    ),
    "a stop, 16,384 members": _on_a_stop,
    "SmoothShot, 16,384 members, a fifth of them saturating": lambda: _sweep(
        sta.SmoothShot(seventh()), _grid(20, 128), 2
    ),
    "(a) with 100 members": lambda: _sweep(seventh(), _grid(1, 10)),
    "the same, with a new protocol each time": _new_protocols,
    "one step of tune, SingleShot": lambda: _tuning_step(sta.SingleShot(seventh())),
    "one step of tune, PID": lambda: _tuning_step(workload("c", 1).protocol),
    "time_optimal, the paper's problem": lambda: _time_optimal(False),
    "the same, for a changed target from `guess=`": lambda: _time_optimal(True),
    "optimal, the paper's arm in 2.535 s": lambda: _design(
        sta.optimal, seventh().transfer, 2.535
    ),
    "shortcut, a crane": lambda: _design(
        sta.shortcut, sta.Transfer(sta.systems.crane(), [0, 0], [3, 0], sta.Limits(30))
    ),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    built = {}
    for name in map(str.strip, sys.stdin):
        built[name] = built.get(name) or CALLS[name]()
        print(built[name](), flush=True)
