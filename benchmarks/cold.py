"""Times from cold and peak memory, each measured in a new process."""

import argparse
import resource
import subprocess
import sys

import jax

import jaxsta as sta

from .timing import print_machine, timed
from .workloads import REACH, seventh

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)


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


def measure(name: str) -> None:
    smooth = seventh()
    errors = sta.Ensemble(sta.grid(-REACH, REACH, 100))
    if name.endswith("warm"):
        _summary(smooth, 10)
    seconds, _ = timed(lambda: CASES[name](smooth, errors))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"  {name:32}{seconds:6.1f} s{peak / 1e9:7.2f} GB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "case", nargs="?", choices=CASES, help="one case, in this process"
    )
    if case := parser.parse_args().case:
        measure(case)
    else:
        print_machine()
        for case in CASES:
            subprocess.run([sys.executable, "-m", "benchmarks.cold", case], check=True)
