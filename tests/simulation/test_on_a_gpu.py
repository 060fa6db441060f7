"""`pytest -m gpu` runs the checks of `benchmarks.gpu`. The others need no GPU."""

import ctypes
import itertools
import shutil
import subprocess

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta
from benchmarks.cases.workloads import workload
from benchmarks.gpu import checks
from benchmarks.peers import cuda_peer
from tests.paper import final_states

# With these the kernel is C++, and a loop stands in for the threads.
BEFORE = """
#include <math.h>
#define __device__
#define __global__
#define __forceinline__ inline
struct { long long x; } blockIdx, blockDim, threadIdx;
"""
AFTER = """
extern "C" void launch(real *state, long long size, long long steps, real **x) {
  for (threadIdx.x = 0; threadIdx.x <= size; threadIdx.x++)
    sweep(state, size, steps, x[0], x[1], x[2], x[3]);
}
"""


@pytest.mark.gpu
@pytest.mark.slow
@pytest.mark.parametrize("name", checks.CHECKS)
@pytest.mark.parametrize("precision", checks.PRECISIONS)
def test_a_gpu_agrees_with_the_cpu(name, precision):
    if jax.default_backend() == "cpu":
        pytest.skip("JAX finds no GPU.")
    assert (verdict := checks.compare(name, precision)).agrees, verdict


@pytest.mark.parametrize("values", [(1.0, 1.00001), (np.nan, np.nan)])
def test_a_difference_or_a_failed_member_fails_a_check(monkeypatch, values):
    monkeypatch.setitem(checks.CHECKS, "trial", iter(values).__next__)
    assert not checks.compare("trial", "float64").agrees


@pytest.fixture
def on_the_host(tmp_path):
    if shutil.which("g++") is None:
        pytest.skip("There is no C++ compiler.")
    numbers = itertools.count()

    def build(plan, dtype, size):
        library = tmp_path / f"{next(numbers)}.so"
        command = ["g++", "-O1", "-shared", "-fPIC", "-xc++", "-", "-o", library]
        code = BEFORE + cuda_peer.source(plan, dtype) + AFTER
        subprocess.run(command, input=code, text=True, check=True)
        state = np.empty((2 * len(plan.start), size), dtype)
        arrays = [np.ascontiguousarray(x, dtype) for x in plan[2:]]
        ctypes.CDLL(library).launch(
            ctypes.c_void_p(state.ctypes.data),
            *map(ctypes.c_longlong, (size, len(plan.lengths))),
            (ctypes.c_void_p * 4)(*(x.ctypes.data for x in arrays)),
        )
        return state

    return build


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [("a", "dopri8"), ("b", "rk4"), ("c", "tsit5"), ("d", "dopri8")]
)
def test_the_cuda_kernel_solves_the_same_problem(on_the_host, name, method):
    protocol, ensemble = workload(name, 2000)
    plan, ours = cuda_peer.plan_of(name, method, 16), sta.sweep(protocol, ensemble)
    for dtype in (np.float64, np.float32):
        spread = on_the_host(plan, dtype, 2000).std(axis=1)
        assert_allclose(spread, final_states(ours).std(axis=0), rtol=0.1)
    still = jax.tree.map(lambda x: 0 * x, ensemble)
    nominal = on_the_host(plan._replace(widths=0 * plan.widths), np.float64, 1)
    assert_allclose(
        nominal[:, 0], final_states(sta.sweep(protocol, still))[0], atol=1e-6
    )
