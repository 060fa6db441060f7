"""Catch the programs that jaxsta would give to a GPU, while CPU devices stand in for it."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxsta as sta
from jaxsta.compiler import _executable
from jaxsta.compiler._backend import Backend, on_cpu
from jaxsta.design.feedback import _tune
from jaxsta.simulation.dispatch import _chunk_layout, _engine, _tally
from jaxsta.simulation.dispatch._accuracy import ADAPTIVE
from jaxsta.simulation.ensembles._binding import bind_ensemble

_MEMORY = 60 * 10**9  # What JAX takes of 80 GB.


class Program(NamedTuple):
    name: str
    # Of the devices: the function, and its arguments.
    build: Callable[[tuple], Callable]
    arguments: tuple
    # The fixed steps that its loops take; 0 if it has none.
    steps: int = 0
    is_adaptive: bool = False
    # Whether jaxsta picks its number of members, as it does for a sweep.
    has_chunks: bool = True
    # Whether the user's `jit` compiles it, and so must be given jaxsta's options.
    is_traced: bool = False
    # A loop that carries no array this long only prepares the sweep.
    fewest_members: int = 4096


class Work(NamedTuple):
    """In steps of one member."""

    needed: int
    done: int
    least_share: float  # Of the members, on any one device.


@contextlib.contextmanager
def as_if_on_gpus(count: int) -> Iterator[None]:
    devices = jax.devices("cpu")[:count]
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(jax, "local_devices", lambda backend=None: devices),
        mock.patch.object(jax, "devices", lambda backend=None: devices),
        mock.patch.object(_chunk_layout, "device_memory", lambda device: _MEMORY),
    ):
        yield


def _with_devices(function: Callable, static: dict) -> Callable:
    several = lambda devices: devices if len(devices) > 1 else ()
    return lambda devices: functools.partial(
        function.__wrapped__, **static | {"devices": several(devices)}
    )


def _steps_of(trial: Any) -> int:
    return sum(
        len(x.steps.start) if x.spans is None else int(x.spans[-1, 1])
        for x in trial.tables
    )


@contextlib.contextmanager
def _caught_chunks(calls: list, run: bool = True) -> Iterator[None]:
    """Note each call, and run the GPU's with a CPU's kernels, for what comes of them."""
    real = _engine.solve_chunk

    def spy(*args: Any, **static: Any) -> Any:
        calls.append((args, static))
        if static["backend"].cpu:
            return real(*args, **static)
        if not run:
            raise _Caught
        tile = min(_chunk_layout.CPU_TILE, static["tile"])
        return real(*args, **static | {"backend": Backend(True), "tile": tile})

    with mock.patch.object(_engine, "solve_chunk", spy), contextlib.suppress(_Caught):
        yield


class _Caught(Exception):
    pass


def _chunk_program(name: str, args: tuple, static: dict) -> Program:
    steps = 0 if static["methods"] == ADAPTIVE else _steps_of(args[4])
    build = _with_devices(_engine.solve_chunk, static)
    return Program(name, build, args, steps, not steps, fewest_members=static["tile"])


def _work(calls: list, size: int) -> Work:
    def solved(args: tuple, static: dict) -> int:
        if not static["backend"].cpu:
            return len(args[0].number)
        return int(np.sum(-(-args[2] // static["tile"]) * static["tile"]))

    main = next(args for args, static in calls if not static["backend"].cpu)
    steps = lambda args, static: (
        _engine._ADAPTIVE_STEPS if static["methods"] == ADAPTIVE else _steps_of(args[4])
    )
    done = sum(solved(*call) * steps(*call) for call in calls)
    return Work(size * _steps_of(main[4]), done, main[2].min() / main[2].sum())


def eager_sweep(protocol: Any, ensemble: sta.Ensemble) -> tuple[list[Program], Work]:
    """The programs of a summary, and all the work that it does."""
    calls, tallies, real = [], [], _tally.tally
    spy = lambda *args: tallies.append(args) or real(*args)
    with _caught_chunks(calls), mock.patch.object(_tally, "tally", spy):
        sta.sweep(protocol, ensemble, summary_only=True, progress=False)
    on_gpu = [x for x in calls if not x[1]["backend"].cpu]
    distinct = {(x[1]["tile"], _steps_of(x[0][4])): x for x in on_gpu}
    programs = [
        _chunk_program(f"{'retry' if i else 'sweep'} of {call[1]['tile']:,}", *call)
        for i, call in enumerate(distinct.values())
    ]
    programs.append(
        Program("summary", _with_devices(real, {"replicates": 0}), tallies[0][:2])
    )
    return programs, _work(calls, ensemble.size)


def first_program(protocol: Any, ensemble: sta.Ensemble, **options: Any) -> Program:
    """The first of those programs, without running it."""
    with _caught_chunks(calls := [], run=False):
        sta.sweep(protocol, ensemble, summary_only=True, progress=False, **options)
    return _chunk_program("sweep", *calls[-1])


def adaptive_fallback(protocol: Any, ensemble: sta.Ensemble, count: int) -> Program:
    calls, engine = (
        [],
        _engine.Engine(protocol, *bind_ensemble(protocol, ensemble), steps=1),
    )
    aims = np.full(
        (count, 2, len(protocol.transfer.start)), 1e-3, protocol.duration.dtype
    )
    job = engine.first_pass(range(count))._replace(methods=ADAPTIVE, aims=(aims, aims))
    with _caught_chunks(calls, run=False):
        engine.each_chunk(job, lambda *_: None)
    return _chunk_program("adaptive fallback", *calls[0])


def traced_sweep(protocol: Any, ensemble: sta.Ensemble) -> Program:
    def run(protocol: Any, ensemble: sta.Ensemble) -> tuple:
        result = sta.sweep(protocol, ensemble)
        return result.final_position, result.final_velocity, result.mean_energy_error

    calls = []
    with _caught_chunks(calls, run=False):
        jax.eval_shape(run, protocol, ensemble)
    steps = _steps_of(calls[0][0][4])
    arguments = protocol, ensemble
    return Program("sweep under jit", lambda _: run, arguments, steps, is_traced=True)


def tuning_step(protocol: Any, ensemble: sta.Ensemble, **options: Any) -> Program:
    """It has no `steps` to count: the way back sums over members, in kernels of its own."""
    calls = []

    def spy(*args: Any, prepare: bool = False, **static: Any) -> None:
        if not prepare:
            calls.append((args, static | {"backend": Backend(False)}))
            raise _Caught

    with (
        mock.patch.object(_tune, "loss_and_gradient", spy),
        contextlib.suppress(_Caught),
    ):
        sta.tune(protocol, ensemble, progress=False, **options)
    args, static = calls[0]
    build = _with_devices(_tune.loss_and_gradient, static)
    return Program("step of tune", build, args, has_chunks=False)


def host_time(protocol: Any, ensemble: sta.Ensemble) -> float:
    """Seconds a member of a warm summary, if the devices answered each call at once."""

    def replayed(function: Callable) -> Callable:
        answers = {}

        def call(first: Any, *args: Any, **static: Any) -> Any:
            key = jax.tree.leaves(first)[0].shape, static.get("methods")
            if key not in answers:
                answers[key] = jax.block_until_ready(function(first, *args, **static))
            return answers[key]

        return call

    def seconds() -> float:
        began = time.perf_counter()
        sta.sweep(protocol, ensemble, summary_only=True, progress=False)
        return time.perf_counter() - began

    _engine.Engine(
        protocol, *bind_ensemble(protocol, ensemble)
    )  # Calibrates, with true answers.
    with (
        _caught_chunks([]),
        mock.patch.object(_engine, "solve_chunk", replayed(_engine.solve_chunk)),
        mock.patch.object(_tally, "tally", replayed(_tally.tally)),
    ):
        return min(seconds() for _ in range(4)) / ensemble.size


def optimisers_stay_on_the_cpu(transfer: sta.Transfer) -> bool:
    """Whether each of the designers' programs is given a CPU as its default device."""
    placed, real = [], _executable.Executable.__call__

    def spy(program: Any, *leaves: Any) -> Any:
        placed.append(on_cpu())
        return real(program, *leaves)

    with mock.patch.object(_executable.Executable, "__call__", spy):
        sta.time_optimal(transfer)
        sta.shortcut(transfer)
    return all(placed)
