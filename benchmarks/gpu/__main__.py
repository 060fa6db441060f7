"""Check sweeps on a GPU against the CPU, and then time them. Rows are written as they come.

With no GPU it is rehearsed on the CPU, at a small size.
"""

import argparse
import itertools
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from benchmarks.cases.arms import can_read_examples
from benchmarks.cases.workloads import TITLES
from benchmarks.gpu import checks, compile_only, counts, speed
from benchmarks.timing import begin_benchmark
from jaxsta.compiler._backend import count_cores

# The most telling sizes come first, in case time runs out.
_SIZES, _CPU_SIZES = [10**6, 10**8, 10**4, 10**7, 10**5], [1000]
# A size is left out if one call would take longer than this, at the speed of the first size.
_LONGEST_CALL = 4.0
_MOST_THREADS = 12


class Report:
    """This prints Markdown, adds it to a file at once, and keeps the failures."""

    def __init__(self, path: Path):
        self.path, self.failures = path, []
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("")

    def line(self, text: str) -> None:
        print(text, flush=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(text + "\n")

    def row(self, cells: Sequence[str]) -> None:
        self.line(f"| {' | '.join(cells)} |")

    def table(self, *columns: str) -> None:
        self.line(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")

    def attempt(self, what: str, function: Callable[[], Any]) -> Any:
        """Give None if it fails, so that the other rows are still made."""
        try:
            return function()
        except Exception as error:
            traceback.print_exc()
            self.failures.append(f"{what}: {error!r:.200}")
            return None


def check(
    options: argparse.Namespace, report: Report, pool: ThreadPoolExecutor
) -> None:
    report.table("check", "precision", "from the CPU", "allowed", "")
    cases = [(x, y) for y in options.precisions for x in checks.CHECKS]
    for case, job in [(x, pool.submit(checks.compare, *x)) for x in cases]:
        if verdict := report.attempt(what := ", ".join(case), job.result):
            sizes = (f"{x:.1e}" for x in verdict)
            report.row([*case, *sizes, "ok" if verdict.agrees else "DIFFERS"])
            report.failures += [f"{what}: differs from the CPU"] * (not verdict.agrees)


def measure(
    options: argparse.Namespace, report: Report, pool: ThreadPoolExecutor
) -> None:
    report.table(*speed.COLUMNS)
    known: dict[tuple, float] = {}
    for size, name in itertools.product(options.members, options.workloads):
        rows = [
            speed.Row(name, x, size)
            for x in options.precisions
            if size <= _LONGEST_CALL * known.get((name, x), size)
        ]
        jobs = [[pool.submit(x) for x in speed.builders(row)] for row in rows]
        # A workload's programs are all compiled before any is timed.
        built = [
            [report.attempt(str(row), x.result) for x in own]
            for row, own in zip(rows, jobs)
        ]
        for row, entrants in zip(rows, built):
            speeds = [speed.speed_of(row, x) for x in entrants]
            known.setdefault(row[:2], speeds[0] or 0.0)
            report.row(speed.cells(row, entrants[0], speeds))


def run(options: argparse.Namespace) -> list[str]:
    report, has_gpu = Report(options.out), jax.default_backend() != "cpu"
    options.members = options.members or (_SIZES if has_gpu else _CPU_SIZES)
    began, has_checked = time.monotonic(), threading.Event()

    def stop() -> None:
        if not has_checked.is_set():
            report.failures.append("The checks did not finish.")
        report.line(
            "\n".join(["\nTime is up. Raise --seconds for the rest.", *report.failures])
        )
        os._exit(bool(report.failures))  # A compiler cannot be interrupted.

    timer = threading.Timer(options.seconds, stop)
    timer.daemon = True
    timer.start()
    begin_benchmark(report.line)
    notes = [
        None if has_gpu else "JAX finds no GPU, so this is a rehearsal on the CPU.",
        speed.missing_peer(),
        "The arm is a UR5, from its URDF file."
        if can_read_examples()
        else "The arm is built in code, as lxml or example-robot-data is missing.",
    ]
    report.line("\n".join(filter(None, notes)))
    with ThreadPoolExecutor(min(count_cores(), _MOST_THREADS)) as pool:
        check(options, report, pool)
        has_checked.set()
        measure(options, report, pool)
    timer.cancel()
    report.line(f"\nThat took {time.monotonic() - began:.0f} s.")
    return report.failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile-only", action="store_true", help="needs no GPU")
    for flag, choices in {
        "--workloads": list(TITLES),
        "--precisions": checks.PRECISIONS,
        "--gpus": list(counts.GPUS),
        "--devices": (1, 4),
    }.items():
        kind = type(choices[0])
        parser.add_argument(
            flag, nargs="+", type=kind, choices=choices, default=choices
        )
    parser.add_argument("--members", nargs="+", type=int, help="the sizes to time")
    parser.add_argument("--seconds", type=float, default=465, help="when to stop")
    parser.add_argument("--out", type=Path, default=Path("results/gpu.md"))
    options = parser.parse_args()
    os.environ["TQDM_DISABLE"] = "1"
    # CuPy needs some of the card's memory too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if options.compile_only:
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", max(options.devices))
    if failures := (compile_only.compile_only if options.compile_only else run)(
        options
    ):
        sys.exit("\nFailed:\n  " + "\n  ".join(failures))
    print("\nAll checks pass.")


if __name__ == "__main__":
    main()
