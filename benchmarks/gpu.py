"""Sweeps on a GPU: their results and speed, or with --compile-only all that can be counted."""

import argparse
import itertools
import os
import sys
from collections.abc import Iterator

import jax
import numpy as np

import jaxsta as sta
from benchmarks import gpu_counts, gpu_programs
from benchmarks.cases.workloads import TITLES, seventh, workload
from benchmarks.gpu_programs import Program
from benchmarks.peers.diffrax_peer import plain_sweep
from benchmarks.timing import begin_benchmark, best_times, print_table, timed

_MEMBERS, _KINKED_MEMBERS, _CHECKED_MEMBERS = 10**6, 50_000, 4096
_MOST_LAUNCHES, _MOST_EXTRA_WORK, _MOST_HOST_NANOSECONDS = 2, 0.05, 5
_PRECISIONS = ("float64", "float32")

# A line of the report, and what is wrong in it.
Finding = tuple[str, list[str]]


def _faults(**broken: object) -> list[str]:
    return [name.replace("_", " ") for name, is_broken in broken.items() if is_broken]


def compiled_for(gpu: str, count: int, program: Program) -> Finding:
    seconds, found = timed(
        lambda: gpu_counts.counts(program, gpu_counts.absent_devices(gpu, count))
    )
    # An adaptive solve cannot know its length.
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
        too_many_launches=launches > _MOST_LAUNCHES,
        products_without_precision=found.products_without_precision,
    )


def counted(name: str, count: int, gpus: list[str]) -> Iterator[Finding]:
    protocol, ensemble = workload(name, _MEMBERS)
    programs, work = gpu_programs.eager_sweep(protocol, ensemble)
    extra = work.done / work.needed - 1
    yield (
        f"{extra:.2%} more member-steps than needed; the idlest device has "
        f"{work.least_share:.1%} of the members",
        _faults(
            wasted_work=extra > _MOST_EXTRA_WORK,
            an_idle_device=work.least_share < 0.9 / count,
        ),
    )
    programs.append(gpu_programs.adaptive_fallback(protocol, ensemble, _KINKED_MEMBERS))
    if count == 1:  # A traced sweep runs on one device.
        programs.append(gpu_programs.traced_sweep(protocol, ensemble))
    tunable = sta.SingleShot(protocol) if name == "a" else protocol
    if name in ("b", "d"):
        tunable = sta.PID(protocol, 200, 100, 20, dt=0.01)
    elif name in ("white", "coloured"):
        tunable = sta.PID(protocol, 0.1, 0, 1e-7, protocol.duration / 64, True)
    programs.append(gpu_programs.tuning_step(tunable, ensemble))
    for gpu, program in itertools.product(gpus, programs):
        yield compiled_for(gpu, count, program)


def on_the_host(count: int) -> Iterator[Finding]:
    nanoseconds = 1e9 * gpu_programs.host_time(*workload("a", 20 * _MEMBERS))
    yield (
        f"{nanoseconds:.1f} ns a member in a summary",
        _faults(a_slow_host=nanoseconds > _MOST_HOST_NANOSECONDS),
    )
    if jax.config.jax_enable_x64:  # The optimisers need it.
        stays = gpu_programs.optimisers_stay_on_the_cpu(seventh().transfer)
        yield (
            f"optimisers on the CPU: {stays}",
            _faults(an_optimiser_on_a_GPU=not stays),
        )


def compile_only(options: argparse.Namespace) -> list[str]:
    if missing := gpu_counts.missing_tools():
        sys.exit(missing)
    failures = []

    def show(title: str, count: int, findings: Iterator[Finding]) -> None:
        print(f"\n{(title := f'{title}, {count} of them')}", flush=True)
        with gpu_programs.as_if_on_gpus(count):
            for line, faults in findings:
                print(
                    f"  {line}" + "".join(f"  FAILS: {x}" for x in faults), flush=True
                )
                failures.extend(f"{title}, {line.split(':')[0]}: {x}" for x in faults)

    for precision, count in itertools.product(options.precisions, options.devices):
        jax.config.update("jax_enable_x64", precision == "float64")
        show(f"The host, {precision}, for GPUs", count, on_the_host(count))
        for name in options.workloads:
            title = f"({name}) {TITLES[name]}, {precision}, for GPUs"
            show(title, count, counted(name, count, options.gpus))
    return failures


def _states(result: sta.SweepResult) -> np.ndarray:
    return np.hstack([result.final_position, result.final_velocity])


def measured(name: str, size: int, allowed: float) -> tuple[tuple, bool]:
    """A row of the table, and whether the default device agrees with the CPU."""
    protocol, ensemble = workload(name, size)
    summary = lambda: sta.sweep(protocol, ensemble, summary_only=True, progress=False)
    first_call, _ = timed(summary)
    few = workload(name, min(_CHECKED_MEMBERS, size)).ensemble
    found = sta.sweep(protocol, few, progress=False)
    with jax.default_device(jax.devices("cpu")[0]):
        expected = sta.sweep(protocol, few, progress=False)
    apart = np.abs(_states(found) - _states(expected)).max()
    peer_size = max(size // 8, 1)
    plain = plain_sweep(name, peer_size)
    timed(plain)
    ours, theirs = np.array([size, peer_size]) / best_times([summary, plain], 3)
    speeds = f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.1f}"
    row = f"({name})", f"{apart:.1e}", *speeds, f"{first_call - size / ours:.1f}"
    return row, bool(apart <= allowed and np.array_equal(found.ok, expected.ok))


def run(options: argparse.Namespace) -> list[str]:
    if jax.default_backend() == "cpu":
        sys.exit(
            "JAX finds no GPU. Install jaxsta[cuda], or count without one: --compile-only."
        )
    begin_benchmark()
    failures = []
    for precision in options.precisions:
        jax.config.update("jax_enable_x64", precision == "float64")
        # Both take the same steps, so only their rounding may differ.
        allowed = 1e-9 if precision == "float64" else 1e-3
        results = {x: measured(x, options.members, allowed) for x in options.workloads}
        print_table(
            f"{options.members:,} members in {precision}, on {jax.device_count()} devices",
            ("", "from the CPU", "members/s", "plain diffrax", "ratio", "compile [s]"),
            [row for row, _ in results.values()],
        )
        failures += [
            f"({name}), {precision}: differs from the CPU"
            for name, (_, agrees) in results.items()
            if not agrees
        ]
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile-only", action="store_true", help="needs no GPU")
    for flag, choices in {
        "--workloads": list(TITLES),
        "--precisions": _PRECISIONS,
        "--gpus": list(gpu_counts.GPUS),
        "--devices": (1, 4),
    }.items():
        kind = type(choices[0])
        parser.add_argument(
            flag, nargs="+", type=kind, choices=choices, default=choices
        )
    parser.add_argument("--members", type=int, default=_MEMBERS, help="in a real run")
    options = parser.parse_args()
    if options.compile_only:
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", max(options.devices))
    if failures := (compile_only if options.compile_only else run)(options):
        sys.exit("\nFailed:\n  " + "\n  ".join(failures))
    print("\nAll checks pass.")


if __name__ == "__main__":
    main()
