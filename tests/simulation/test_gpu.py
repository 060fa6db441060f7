"""The code that a GPU would get: run on a CPU, and lowered for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from benchmarks.cases.workloads import workload
from benchmarks.gpu import counts
from benchmarks.gpu import programs as gpu_programs
from benchmarks.gpu.programs import as_if_on_gpus
from jaxsta.compiler import _gpu_loop
from jaxsta.compiler._backend import on_cpu
from jaxsta.compiler._cache import compiled
from jaxsta.simulation.dispatch import Engine, _chunk_layout, _engine
from jaxsta.simulation.ensembles import bind_ensemble
from tests.paper import final_states
from tests.waves import clipped_waves

pytestmark = pytest.mark.slow

_MIXING = np.random.default_rng(0).normal(size=(5000, 1)) / 5000


def swing(lagrangian=None):
    system = sta.System(lagrangian) if lagrangian else sta.systems.pendulum()
    return sta.shortcut(sta.Transfer(system, 0, 1), 1.0)


@pytest.fixture
def short_kernels(monkeypatch):
    monkeypatch.setattr(_gpu_loop, "_MOST_EQUATIONS", 70)
    monkeypatch.setattr(_gpu_loop, "ONE_KERNEL", 70)


def test_a_gpus_sweep_equals_a_cpus(short_kernels):
    pid = sta.PID(swing(), 20, 1, 5, dt=0.01)
    noise = {"input_noise": sta.Gaussian(1), "measurement_noise": sta.Uniform(0.01)}
    errors = sta.Ensemble(
        params={"m": sta.Uniform(0.1)}, noise_hold=0.01, size=301, **noise
    )
    expected = sta.sweep(pid, errors)
    with as_if_on_gpus(1):
        found = sta.sweep(pid, errors, chunk_size=120)
        summary = sta.sweep(pid, errors, chunk_size=120, summary_only=True)
    assert_allclose(final_states(found), final_states(expected), atol=1e-12)
    assert_allclose(summary.state_error.mean, expected.state_error.mean(), rtol=1e-10)
    assert summary.state_error.worst_member == expected.state_error.argmax()


def test_a_gpus_gradient_is_right(short_kernels):
    """Under u = 1 + 2 t / T a mass ends at (5 T² / 6, 2 T) / m, from its first error."""
    free = sta.System(lambda q, v, p: p["m"] * v @ v / 2, params={"m": 1.0})

    def total(duration, mass):
        times = jnp.array([0, duration])
        table = sta.InputTable(
            sta.Transfer(free, 0, 1), times, [1, 3], interpolation="linear"
        )
        errors = sta.Ensemble([0.0, 0.1], params={"m": mass * jnp.ones(2)})
        result = sta.sweep(table, errors, steps=48)
        return (result.final_position + result.final_velocity).mean()

    with as_if_on_gpus(1):
        found = jax.jit(jax.grad(total, (0, 1)))(3.0, 2.0)
    assert_allclose(found, [7 / 2, -13.5 / 4], rtol=1e-12)


def for_cuda(program):
    function = jax.jit(program.build(()))
    exported = jax.export.export(function, platforms=["cuda"])(*program.arguments)
    return exported.mlir_module()


def with_a_matrix(q, v, p):
    """Too large to become scalars, so its products stay."""
    return v @ v / 2 + jnp.cos(q[0]) - jnp.sum(_MIXING.T @ jnp.sin(_MIXING @ q))


def test_programs_lower_for_cuda_with_no_callback_and_in_full_precision():
    protocol, errors = swing(with_a_matrix), sta.Ensemble(sta.Uniform(0.01), size=9000)
    with as_if_on_gpus(1):
        programs = [
            gpu_programs.first_program(protocol, errors, steps=8),
            gpu_programs.adaptive_fallback(protocol, errors, 9000),
            gpu_programs.traced_sweep(protocol, errors),
            gpu_programs.tuning_step(
                sta.PID(protocol, 20, 1, 5, dt=0.1), errors, steps=8
            ),
        ]
        modules = list(map(for_cuda, programs))
    for module in modules:
        assert "stablehlo.sine" in module and "round_nearest_even" not in module
        assert not re.search(r"custom_call @\w*callback|stablehlo.send", module)
        assert "dot_general" in module
        assert counts.products_without_precision(module) == 0
    loose = jax.jit(jnp.dot).lower(_MIXING.T, _MIXING).as_text()
    assert counts.products_without_precision(loose) == 1
    # The host need read nothing between the steps of a fixed-step sweep.
    steps = str(jax.make_jaxpr(programs[0].build(()))(*programs[0].arguments))
    assert "scan[" in steps and not re.search(r"\b(while|cond)\[", steps)


def never_waits(protocol, errors):
    with as_if_on_gpus(1):
        program = gpu_programs.first_program(protocol, errors)
        code = str(jax.make_jaxpr(program.build(()))(*program.arguments))
    return "while[" not in code and code.count("cond[") == code.count(
        "branches_platforms"
    )


def test_stops_take_a_loop_of_known_length_and_those_that_outrun_it_are_solved_again():
    """A dropped ball bounces ever lower. One member, which no probe sees, loses nothing."""
    ball = sta.System(
        lambda q, v, p: v @ v / 2 - q[0],
        gaps=lambda q, p: q,
        restitution=lambda p: p["e"],
        params={"e": 1.0},
    )
    fall = sta.InputTable(sta.Transfer(ball, 1, 1), [0, 3], [0])
    heights = np.linspace(0.5, 2, 1000)
    heights[[0, 3]] = 1e-3
    restitution = np.r_[0, np.ones(999)]
    errors = sta.Ensemble(heights - 1, params={"e": restitution})
    fall_time = np.sqrt(2 * heights)
    since_top = (3 + fall_time) % (2 * fall_time) - fall_time
    exact = np.c_[heights - since_top**2 / 2, -since_top] * restitution[:, None]
    assert never_waits(fall, errors)
    with as_if_on_gpus(1):
        found = sta.sweep(fall, errors, verify=0.5)
    assert found.ok.all()
    assert_allclose(final_states(found), exact, atol=1e-6)


def test_steps_are_cut_at_limits_in_a_loop_of_known_length():
    protocol, errors, exact = clipped_waves([-1, -0.5], [1, 0.7])
    assert never_waits(protocol, errors)
    with as_if_on_gpus(1):
        found = sta.sweep(protocol, errors)
    assert_allclose(final_states(found), exact, rtol=0, atol=1e-6)


def test_adaptive_steps_in_blocks(monkeypatch):
    """The spring is twice as stiff on one side, so the run is two pieces of sine."""
    monkeypatch.setattr(_engine, "_LITTLE_WORK", 0)
    spring = sta.System(lambda q, v, p: (v @ v - q @ q - jnp.maximum(q[0], 0) ** 2) / 2)
    rest = sta.InputTable(sta.Transfer(spring, 0, 0), [0, 4], [0])
    speeds, since = np.linspace(0.5, 1, 9), 4 - np.pi / 2**0.5
    with as_if_on_gpus(1):
        found = sta.sweep(
            rest, sta.Ensemble(velocity_error=speeds), steps=8, chunk_size=9
        )
    exact = -np.outer(speeds, [np.sin(since), np.cos(since)])
    assert_allclose(final_states(found), exact, rtol=0, atol=1e-6)


def test_a_gpu_takes_the_method_whose_step_fits_one_kernel():
    def methods(name, **options):
        protocol, errors = workload(name, 10)
        return Engine(
            protocol, *bind_ensemble(protocol, errors), **options
        ).scheme.methods

    assert methods("d") == ("dopri8",)
    with as_if_on_gpus(1):
        assert methods("d") == ("tsit5",)
        assert methods("a") == methods("d", tol=1e-11) == ("dopri8",)


def test_gpu_chunks_are_odd_even_handed_and_hardly_padded():
    generator = np.random.default_rng(0)
    for size in [10**6, 2**20, 2**22 + 1, *generator.integers(10**5, 10**8, 50)]:
        for devices in (1, 3, 4):
            layout = _chunk_layout.gpu_layout(
                (None,) * devices, int(size), 2**20, False
            )
            parts = [layout.parts(chunk) for chunk in layout.chunks(size)]
            lengths = np.array([[len(x) for x in chunk] for chunk in parts])
            assert_array_equal(lengths.sum(), size)
            assert layout.capacity % 2 == 1 and lengths.max() <= layout.capacity
            assert lengths.min() > 0.98 * layout.capacity


def test_a_retry_is_padded_no_more_on_several_gpus_than_on_one():
    room = lambda n: (
        n * _chunk_layout.gpu_layout((None,) * n, 1000, 2**20, True).capacity
    )
    assert room(4) <= 1.01 * room(1)


def test_only_wide_programs_run_on_a_gpu():
    def placed(**options):
        seen = []
        compiled(**options)(lambda x: seen.append(on_cpu()))(1.0)
        return seen

    with as_if_on_gpus(1):
        assert placed() == [False]
        assert placed(small=True) == placed(favour="both") == [True]
