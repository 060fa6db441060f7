"""Compile each workload's programs for GPUs that are not there, and hold them to bounds."""

import argparse
import itertools
import sys
from collections.abc import Iterator

import jax

import jaxsta as sta
from benchmarks.cases.arms import can_read_examples
from benchmarks.cases.workloads import (
    TITLES,
    arm_with_errors,
    bouncing,
    saturating,
    seventh,
    workload,
)
from benchmarks.gpu import counts, programs
from benchmarks.gpu.programs import Program
from benchmarks.timing import timed

_MEMBERS, _KINKED_MEMBERS = 10**6, 50_000
_MOST_LAUNCHES, _MOST_EXTRA_WORK, _MOST_HOST_NANOSECONDS = 2, 0.05, 5

# A line of the report, and what is wrong in it.
Finding = tuple[str, list[str]]


def _faults(**broken: object) -> list[str]:
    return [name.replace("_", " ") for name, is_broken in broken.items() if is_broken]


def compiled_for(
    gpu: str, count: int, program: Program, is_plain: bool = True
) -> Finding:
    """Only a plain step is held to one kernel; an arm's stage, or an event, is longer than that."""
    seconds, found = timed(
        lambda: counts.count(program, counts.absent_devices(gpu, count))
    )
    # An adaptive solve cannot know its length, and asks once in a block of steps.
    waits = 0 if program.is_adaptive else found.waits
    launches = found.launches_in_loops / program.steps if program.steps else 0
    line = (
        f"{gpu} {program.name}: {found.callbacks} callbacks, "
        f"{'some' if found.spills else 'no'} spills"
        f"{' (some without the compiler option)' * found.needs_options}, "
        f"{found.waits} waits, "
        + (f"{launches:.2f} launches a step, " if program.steps else "")
        + f"{found.products_without_precision} loose products, {seconds:.0f} s to compile"
    )
    return line, _faults(
        host_callbacks=found.callbacks,
        register_spills=found.spills and program.has_chunks,
        waits_for_the_host=waits,
        too_many_launches=is_plain and launches > _MOST_LAUNCHES,
        products_without_precision=found.products_without_precision,
    )


def counted(name: str, count: int, gpus: list[str]) -> Iterator[Finding]:
    protocol, ensemble = workload(name, _MEMBERS)
    found, work = programs.eager_sweep(protocol, ensemble)
    extra = work.done / work.needed - 1
    yield (
        f"{extra:.2%} more member-steps than needed; the idlest device has "
        f"{work.least_share:.1%} of the members",
        _faults(
            wasted_work=extra > _MOST_EXTRA_WORK,
            an_idle_device=work.least_share < 0.9 / count,
        ),
    )
    found.append(programs.adaptive_fallback(protocol, ensemble, _KINKED_MEMBERS))
    if count == 1:  # A traced sweep runs on one device.
        found.append(programs.traced_sweep(protocol, ensemble))
    tunable = sta.SingleShot(protocol) if name == "a" else protocol
    if name in ("b", "d"):
        tunable = sta.PID(protocol, 200, 100, 20, dt=0.01)
    elif name in ("white", "coloured"):
        tunable = sta.PID(protocol, 0.1, 0, 1e-7, protocol.duration / 64, True)
    found.append(programs.tuning_step(tunable, ensemble))
    for gpu, program in itertools.product(gpus, found):
        yield compiled_for(gpu, count, program)


def with_long_steps(count: int, gpus: list[str]) -> Iterator[Finding]:
    cases = {
        "with stops": bouncing(_MEMBERS),
        "at an input's limit": saturating("fading", _MEMBERS),
        "of the arm": workload("arm", _MEMBERS),
    }
    if can_read_examples():
        cases["of an xArm 7"] = arm_with_errors(_MEMBERS, "xArm 7")
    for (name, case), gpu in itertools.product(cases.items(), gpus):
        program = programs.first_program(*case)._replace(name=f"sweep {name}")
        yield compiled_for(gpu, count, program, is_plain=False)


def on_the_host(count: int) -> Iterator[Finding]:
    nanoseconds = 1e9 * programs.host_time(*workload("a", 20 * _MEMBERS))
    yield (
        f"{nanoseconds:.1f} ns a member in a summary",
        _faults(a_slow_host=nanoseconds > _MOST_HOST_NANOSECONDS),
    )
    if jax.config.jax_enable_x64:  # The optimisers need it.
        stays = programs.optimisers_stay_on_the_cpu(seventh().transfer)
        yield (
            f"optimisers on the CPU: {stays}",
            _faults(an_optimiser_on_a_GPU=not stays),
        )


def compile_only(options: argparse.Namespace) -> list[str]:
    if missing := counts.missing_tools():
        sys.exit(missing)
    failures = []

    def show(title: str, count: int, findings: Iterator[Finding]) -> None:
        print(f"\n{(title := f'{title}, {count} of them')}", flush=True)
        with programs.as_if_on_gpus(count):
            for line, faults in findings:
                print(
                    f"  {line}" + "".join(f"  FAILS: {x}" for x in faults), flush=True
                )
                failures.extend(f"{title}, {line.split(':')[0]}: {x}" for x in faults)

    for precision, count in itertools.product(options.precisions, options.devices):
        jax.config.update("jax_enable_x64", precision == "float64")
        show(f"The host, {precision}, for GPUs", count, on_the_host(count))
        title = f"Long steps, {precision}, for GPUs"
        if "arm" in options.workloads:
            show(title, count, with_long_steps(count, options.gpus))
        for name in (x for x in options.workloads if x != "arm"):
            title = f"({name}) {TITLES[name]}, {precision}, for GPUs"
            show(title, count, counted(name, count, options.gpus))
    return failures
