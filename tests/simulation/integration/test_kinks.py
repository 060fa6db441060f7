"""`tol` holds across kinks, however they are written, and smooth code stays fast."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxsta as sta
from jaxsta.simulation.dispatch._calibration import Calibration
from jaxsta.simulation.dispatch._engine import Engine
from jaxsta.simulation.ensembles._binding import bind_ensemble
from tests.feedback import MeasuresOnce
from tests.paper import final_states

pytestmark = pytest.mark.slow

OFFSETS = np.linspace(-0.6, -0.01, 60)


@jax.custom_jvp
def opaque_ramp(x):
    return (x + jnp.sqrt(x * x)) / 2


opaque_ramp.defjvps(lambda tangent, _, x: jnp.where(x > 0, tangent, 0))


def oscillator(push):
    actuation = lambda q, u, p: u - 2 * push(q[0] - 1.05)
    system = sta.System(lambda q, v, p: (v @ v - q @ q) / 2, actuation=actuation)
    return sta.InputTable(sta.Transfer(system, 1, 1), [0, 6], [1])


def by_scipy(field, offsets=OFFSETS, **options):
    solve = lambda e: solve_ivp(
        field, (0, 6), [1 + e, 0], "DOP853", rtol=1e-12, atol=1e-12, **options
    )
    return np.array([solve(e).y[:, -1] for e in offsets])


@pytest.fixture(scope="module")
def bounced():
    return by_scipy(
        lambda t, y: [y[1], 1 - y[0] - 2 * max(y[0] - 1.05, 0)], max_step=0.05
    )


def assert_within_tolerance(result, expected, offsets=OFFSETS):
    assert result.ok.all()
    # The nominal run is at rest, so a member's offset is its scale.
    assert (
        np.max(np.abs(final_states(result) - expected) / np.abs(offsets)[:, None])
        < 1e-6
    )


def looped_ramp(x):
    return jax.lax.scan(lambda y, _: (jnp.maximum(y, 0), None), x, length=2)[0]


@pytest.mark.parametrize(
    "ramp",
    [
        jax.nn.relu,
        opaque_ramp,
        looped_ramp,
    ],
    ids=["relu", "a root in a custom_jvp", "inside a loop"],
)
def test_hidden_kinks(ramp, bounced):
    assert_within_tolerance(sta.sweep(oscillator(ramp), sta.Ensemble(OFFSETS)), bounced)


def test_a_hidden_kink_under_jit(bounced):
    move = oscillator(jax.nn.relu)
    assert_within_tolerance(
        jax.jit(lambda x: sta.sweep(move, sta.Ensemble(x)))(OFFSETS), bounced
    )


def test_a_kink_in_a_command_at_each_members_own_time():
    class Ramp(MeasuresOnce):
        def command(self, state, t, segment):
            return jnp.maximum(t - state, 0)

    free = sta.Transfer(sta.System(lambda q, v, p: v @ v / 2), 0, 0)
    x = np.linspace(0.1, 0.9, 200)
    result = sta.sweep(Ramp(sta.shortcut(free, 1.0)), sta.Ensemble(x))
    assert_within_tolerance(result, np.c_[x + (1 - x) ** 3 / 6, (1 - x) ** 2 / 2], x)


@pytest.fixture
def passes(monkeypatch):
    """The method of each pass over some members."""
    seen, original = [], Engine.each_chunk

    def counted(self, job, read):
        if job.members is self.members:  # Not the calibration's.
            seen.extend(job.methods)
        return original(self, job, read)

    monkeypatch.setattr(Engine, "each_chunk", counted)
    return seen


def test_smooth_functions_with_branches_inside_take_one_pass(passes):
    def lagrangian(q, v, p):
        soft = jax.nn.softplus(q[0] - 1) + jax.nn.logsumexp(q) + jax.nn.softmax(q)[0]
        return v @ v / 2 - (jnp.hypot(*q) - 1) ** 2 - soft

    move = sta.shortcut(sta.Transfer(sta.System(lagrangian), [2, -0.5], [0.5, 2]), 1.0)
    assert sta.sweep(move, sta.Ensemble(sta.Gaussian(0.01), size=99)).ok.all()
    assert passes == ["dopri8"]


def test_a_smooth_function_written_with_max_avoids_the_adaptive_solver(passes):
    softplus = lambda x: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))
    result = sta.sweep(oscillator(softplus), sta.Ensemble(OFFSETS + 1))
    field = lambda t, y: [y[1], 1 - y[0] - 2 * np.logaddexp(y[0] - 1.05, 0)]
    assert_allclose(
        final_states(result), by_scipy(field, OFFSETS + 1), rtol=0, atol=1e-6
    )
    assert result.ok.all() and "adaptive" not in passes


@pytest.mark.parametrize("lucky", [3, 4, 5, 8])
def test_calibration_does_not_trust_meshes_that_agree_by_luck(lucky, seventh):
    engine = Engine(seventh, *bind_ensemble(seventh, sta.Ensemble([[0, 0]])))
    result = engine.solve(np.arange(1))

    def solve(steps, factor):
        error = 0.02 * (8 / steps / factor) ** 8
        estimate, error = (0.01, 30.0) if steps == lucky else (error, error)
        return result._replace(
            final=result.final + error * result.aim, excess=np.array([estimate])
        )

    scheme = engine.scheme
    chosen = Calibration(
        solve, scheme.mesh, "dopri8", scheme.kind, scheme.tolerance, scheme.radians
    ).steps()
    assert chosen != lucky and solve(chosen, 1).excess <= 0.5


def test_a_force_that_jumps_fifteen_times_in_single_precision():
    """Friction takes twice its force from the amplitude in each half of a swing."""
    friction, starts = 0.02, np.linspace(0.9, 1.2, 100)
    with jax.enable_x64(False):
        system = sta.System(
            lambda q, v, p: (v @ v - q @ q) / 2,
            lambda q, v, p: friction * jnp.abs(v[0]),
        )
        swing = sta.InputTable(sta.Transfer(system, 1, 1), [0, 15.5 * np.pi], [0])
        result = sta.sweep(swing, sta.Ensemble(starts - 1))
        assert result.ok.all()
    assert_allclose(result.final_velocity[:, 0], starts - 31 * friction, atol=1e-3)
