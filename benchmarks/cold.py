"""Times from cold, beside an earlier commit's, and peak memory, each in a new process."""

import argparse
import collections
import compileall
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax

import jaxsta as sta
from benchmarks.cases.arms import MOVES, example
from benchmarks.cases.workloads import REACH, seventh
from benchmarks.earlier_commit import checked_out
from benchmarks.timing import begin_benchmark, print_table, timed

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

RELEASE = "3b3c811"

_START = "import jax, jaxsta as sta; jax.config.update('jax_enable_x64', True)\n"
_SHORTCUTS = {
    "hoisting_crane": """
limits = sta.Limits([30, 80], [-30, 0])
sta.shortcut(sta.Transfer(sta.systems.hoisting_crane(), [0, 0, 2], [3, 0, 1], limits))
""",
    "three cables on a point mass": """
jnp = jax.numpy
anchors = jnp.array([[-2.0, 2.0], [2.0, 2.0], [0.0, -2.0]])
def pulls(q, u, p):
    return u @ ((anchors - q) / jnp.linalg.norm(anchors - q, axis=1)[:, None])
mass = sta.System(lambda q, v, p: v @ v / 2 - 9.81 * q[1], actuation=pulls, num_inputs=3)
sta.shortcut(sta.Transfer(mass, [-0.5, 0], [0.5, 0.3], sta.Limits(20, 0)))
""",
}


def _arm_programs() -> dict[str, str]:
    """The files are found here, so that the timed processes import no peer."""
    moves = {name: MOVES[name] for name in ("UR5", "UR10")}
    return {
        f"time_optimal, {name}": f"""
robot = sta.load_urdf({str(example(move.file))!r})
sta.time_optimal(sta.Transfer(robot.system, {move.start}, {move.target}, robot.limits))
"""
        for name, move in moves.items()
    }


def _summary(smooth: sta.Shortcut, size: int) -> sta.SweepSummary:
    errors = sta.Ensemble(sta.Uniform(REACH), size=size)
    return sta.sweep(smooth, errors, summary_only=True, progress=False)


def _tune(protocol: sta.AbstractProtocol, errors: sta.Ensemble) -> sta.TuneResult:
    return sta.tune(protocol, errors, progress=False)


# Each takes the seventh-order protocol and a 100 x 100 grid of initial errors.
CASES = {
    "sweep, 10,000 members": sta.sweep,
    "shortcut, shortest": lambda p, _: sta.shortcut(p.transfer),
    "time_optimal": lambda p, _: sta.time_optimal(p.transfer),
    "tune, single shot": lambda p, errors: _tune(sta.SingleShot(p), errors),
    "tune, PID": lambda p, errors: _tune(sta.PID(p, 2.1e4, 1.5e4, 70), errors),
    "tune, PID with feed-forward": lambda p, errors: _tune(
        sta.PID(p, 2.1e4, 1.5e4, 70, feedforward=True), errors
    ),
    "fastest_shortcut, degree 21": lambda p, _: sta.fastest_shortcut(
        p.transfer, degree=21
    ),
    "robust_shortcut, degree 15": lambda p, errors: sta.robust_shortcut(
        p.transfer, errors, duration=2.535, degree=15
    ),
    "SmoothShot": lambda p, _: sta.SmoothShot(p),
    "summary of 1e6 members, warm": lambda p, _: _summary(p, 10**6),
    "summary of 1e7 members, warm": lambda p, _: _summary(p, 10**7),
}


_PHASES = ("jaxpr_trace", "jaxpr_to_mlir_module", "backend_compile")


def _covered(spans: list[tuple[float, float]]) -> float:
    """The time in any of these spans, which nest and overlap."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


def measure(name: str) -> None:
    smooth = seventh()
    errors = sta.Ensemble(sta.grid(-REACH, REACH, 100))
    if name.endswith("warm"):
        _summary(smooth, 10)
    spans = collections.defaultdict(list)
    jax.monitoring.register_event_time_span_listener(
        lambda event, *span, **_: spans[event].append(span)
    )
    seconds, _ = timed(lambda: CASES[name](smooth, errors))
    parts = (_covered(spans[f"/jax/core/compile/{x}_duration"]) for x in _PHASES)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    times = "".join(f"{x:10.1f}" for x in (seconds, *parts))
    print(f"  {name:32}{times}{peak / 1e9:10.2f}", flush=True)


def _process_time(package: str, arguments: list[str], cache: str) -> float:
    """Of a whole Python process, its imports included."""
    settings = {k: x for k, x in os.environ.items() if "COMPILATION_CACHE" not in k}
    settings |= {"PYTHONPATH": package, "JAXSTA_CACHE_DIR": cache}
    run = lambda: subprocess.check_output(
        [sys.executable, *arguments], cwd=package, env=settings
    )
    return timed(run)[0]


def compare_with(commit: str) -> None:
    here, paths = str(Path(__file__).parents[1]), ("jaxsta", "experiments", "README.md")
    rows = []
    with (
        checked_out(commit, *paths) as earlier,
        tempfile.TemporaryDirectory() as scratch,
    ):
        for package in (earlier, here):  # As pip does when it installs one.
            compileall.compile_dir(Path(package, "jaxsta"), quiet=1)
        readme = Path(earlier, "README.md").read_text("utf-8")
        sources = {"its README's example": readme.split("```python")[1].split("```")[0]}
        sources |= {name: _START + x for name, x in _arm_programs().items()}
        sources |= {f"shortcut, {name}": _START + x for name, x in _SHORTCUTS.items()}
        programs = {name: ["-c", x] for name, x in sources.items()}
        programs["python -m experiments"] = ["-m", "experiments", "--out", scratch]
        for index, (name, arguments) in enumerate(programs.items()):
            # Each starts with an empty cache, and pays for filling it.
            then, now, again = (
                _process_time(x, arguments, f"{scratch}/cache{index}")
                for x in (earlier, here, here)
            )
            times = (f"{x:.1f}" for x in (then, now, again))
            rows.append((name, *times, f"{now / then:.2f}", f"{again / then:.2f}"))
    columns = f"{commit} [s]", "now [s]", "again [s]", "now, ratio", "again, ratio"
    print_table("New processes", ("", *columns), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "case", nargs="?", choices=CASES, help="one case, in this process"
    )
    parser.add_argument("--against", default=RELEASE, help="the commit to compare with")
    parser.add_argument("--whole", action="store_true", help="only whole programs")
    arguments = parser.parse_args()
    if arguments.case:
        measure(arguments.case)
    else:
        begin_benchmark()
        compare_with(arguments.against)
        if arguments.whole:
            sys.exit()
        columns = "time [s]", "tracing", "lowering", "compiling", "peak [GB]"
        print("\n" + " " * 34 + "".join(x.rjust(10) for x in columns), flush=True)
        for case in CASES:
            subprocess.run([sys.executable, "-m", "benchmarks.cold", case], check=True)
