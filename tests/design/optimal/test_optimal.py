"""Running costs, rate limits, paths and insensitivity.

Each new structure of problem compiles for seconds, so most tests vary only its numbers.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxsta as sta
from benchmarks.cases import optimal_problems

pytestmark = pytest.mark.slow


def lagrangian(q, v, p):
    return p["m"] * v @ v / 2


def mass(m=1.0, rayleigh=None):
    return sta.System(lagrangian, rayleigh, params={"m": m})


def below_the_wall(q, v, p):
    return q[0] - 1


def throw(start=-1.0, target=0.0, v0=0.0, v1=0.0, m=1.0, force=np.inf, least=None):
    limits = sta.Limits(force, -force if least is None else least, path=below_the_wall)
    return sta.Transfer(
        mass(m), start, target, limits, start_velocity=v0, target_velocity=v1
    )


def replayed(move, acceleration, start):
    """SciPy's states at 20 points of each row, from the protocol's table alone."""
    times, inputs, states = np.asarray(move.times), np.asarray(move.inputs), [start]
    for i, (a, b) in enumerate(zip(times, times[1:])):
        later = inputs[i + (len(inputs) == len(times))]

        def rate(t, x, i=i, a=a, b=b, later=later):
            q, v = np.split(x, 2)
            u = inputs[i] + (later - inputs[i]) * (t - a) / (b - a)
            return [*v, *acceleration(q, v, u)]

        points = np.linspace(a, b, 20)
        run = solve_ivp(
            rate, (a, b), states[-1], "DOP853", points, rtol=1e-12, atol=1e-14
        )
        states += list(run.y.T)
    return np.array(states)


@pytest.fixture(scope="module")
def gentle():
    return sta.optimal(throw(), 2.0)


@pytest.mark.parametrize(
    ("m", "distance", "duration", "force"),
    [(1, 1, 2, np.inf), (1.4e-25, 1e-4, 3e-5, np.inf), (1e4, 50, 30, 1e18)],
)
def test_least_effort_at_any_scale(m, distance, duration, force):
    move = sta.optimal(throw(-distance, m=m, force=force), duration)
    assert_allclose(move.cost, 12 * m**2 * distance**2 / duration**3, rtol=1e-6)
    peak = 6 * m * distance / duration**2
    assert_allclose(move.inputs[:, 0] / peak, 1 - 2 * move.times / duration, atol=1e-3)
    assert move.certificate.obeys_pontryagin and len(move.breakpoints) == 0
    # H = u² + p_q v + p_v u / m is least at p_v = -2 m u, and is then -u² at the start.
    assert_allclose(move.certificate.hamiltonian / peak**2, -1, atol=1e-2)


def test_a_path_holds_between_the_nodes():
    # Bryson and Denham's problem: the least ∫ u² dt is 8 / (9 l), for a wall l away.
    move = sta.optimal(throw(0.9, 0.9, 1, -1), 1.0)
    assert_allclose(move.cost, 8 / 0.9, rtol=1e-5)
    states = replayed(move, lambda q, v, u: u, [0.9, 1])
    assert_allclose(states[-1], [0.9, -1], atol=1e-8)
    assert 1 - 1e-6 < states[:, 0].max() < 1 + 1e-8
    found = move.certificate
    assert found.state_limit_active and "does not apply" in found.verdict
    assert not found.obeys_pontryagin


def test_a_one_sided_limit():
    # With u ≥ 0, the mass waits and is then pushed ever harder: the cost is 4 v³ / (9 d).
    move = sta.optimal(throw(-0.2, v1=1, least=0), 1.0)
    assert_allclose(move.cost, 4 / 9 / 0.2, rtol=1e-4)
    assert move.inputs.min() >= 0


def test_it_resumes_a_move_that_had_not_converged(gentle):
    plan = gentle._plan._replace(controls=0.9 * gentle._plan.controls)
    parts = lambda x: (x._plan, x.certificate.converged)
    stalled = eqx.tree_at(parts, gentle, (plan, jnp.array(False)))
    assert "`guess=`" in stalled.certificate.verdict
    resumed = sta.optimal(throw(), 2.0, guess=stalled)
    assert resumed.certificate.converged
    assert_allclose(resumed.cost, 1.5, rtol=1e-6)


def test_batches_and_gradients(gentle):
    def cost(x):
        move = throw(x[0], v1=x[1], m=x[2])
        return sta.optimal(move, x[3], guess=gentle).cost

    def exact(x):
        d, v, m, t = -x[0], *x[1:]
        return m**2 * (12 * d**2 / t**3 - 12 * d * v / t**2 + 4 * v**2 / t)

    points = jnp.array([[-1.05, 0.02, 1.0, 2.0], [-1.0, 0.0, 1.1, 2.1]])
    ours, right = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(points) for f in (cost, exact)
    )
    assert_allclose(ours[0], right[0], rtol=1e-6)
    assert_allclose(ours[1], right[1], rtol=1e-4)


def test_it_is_saved_exported_swept_and_tracked(tmp_path):
    move = sta.optimal(throw(0.9, 0.9, 1, -1), 1.0)
    sta.save(path := tmp_path / "move.sta", move)
    loaded = sta.load(path, system=mass(), limits=move.transfer.limits)
    assert loaded.cost == move.cost and loaded.transfer.limits.path is below_the_wall
    assert_allclose(
        sta.optimal(loaded.transfer, 1.0, guess=loaded).cost, move.cost, 1e-6
    )
    sta.export(path := tmp_path / "move.csv", move)
    t, u = np.loadtxt(path, delimiter=",", skiprows=1).T[:2]
    assert_allclose(np.interp(move.times, t, u), move.inputs[:, 0], atol=1e-12)
    errors = sta.Ensemble(velocity_error=[[0.0], [0.01]])
    assert_allclose(
        sta.sweep(loaded, errors).final_position[:, 0], [0.9, 0.91], atol=1e-7
    )
    tracked = sta.PID(move, 400, 0, 40, dt=1e-3, feedforward=True)
    assert_allclose(sta.sweep(tracked, errors).final_position, 0.9, atol=1e-4)
    assert len(sta.plot.switching_functions(move)) == 1


def test_a_mesh_that_is_too_coarse_is_refined():
    # Over a long time the least ∫ (u² + q²) dt is that of the regulator, √2.
    move = sta.Transfer(mass(), 1, 0)
    cost = lambda q, v, u, p: jnp.linalg.norm(u) ** 2 + q @ q
    coarse = sta.optimal(move, 400, cost=cost, intervals=12)
    assert "more `intervals`" in coarse.certificate.verdict and coarse.cost > 1.415
    fine = sta.optimal(move, 400, cost=cost)
    assert fine.certificate.obeys_pontryagin
    assert_allclose(fine.cost, np.sqrt(2), rtol=3e-5)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"cost": lambda q, v, u, p: jnp.stack([u, u])}, ValueError, "real scalar"),
        ({"cost": lambda q, v, u, p: 1 / q[0]}, ValueError, "finite.*`target`"),
        ({"cost": 3.0}, TypeError, "`cost` must be a function"),
        ({"duration": None}, ValueError, "`time_weight` must be positive"),
        ({"duration": -1}, ValueError, "`duration`"),
        ({"insensitive_to": "k"}, ValueError, "'k'.*They are: 'm'"),
    ],
)
def test_bad_requests(options, error, text):
    with pytest.raises(error, match=text):
        sta.optimal(throw(), **{"duration": 2.0} | options)


def test_a_duration_that_is_too_short():
    with pytest.raises(sta.DesignError, match="too short.*takes 2 s"):
        sta.optimal(throw(force=1.0), 1.9)


def s_curve(distance, speed, acceleration, jerk, braking=None):
    limits = sta.Limits(
        max_velocity=speed,
        max_acceleration=acceleration,
        min_acceleration=-(braking or acceleration),
        max_jerk=jerk,
    )
    return sta.Transfer(mass(), 0, distance, limits)


@pytest.mark.parametrize(
    ("limits", "duration"),
    [
        ((10, 2, 1, 1), 8),
        ((1, np.inf, np.inf, 1), 32 ** (1 / 3)),
        ((1, 1e12, 2, 1e6, 0.5), np.sqrt(5)),
    ],
)
def test_limits_on_speed_acceleration_and_jerk(limits, duration):
    move = sta.time_optimal(s_curve(*limits))
    assert_allclose(move.duration, duration, rtol=1e-4)
    states, u = replayed(move, lambda q, v, u: u, [0, 0]), np.asarray(move.inputs[:, 0])
    assert_allclose(states[-1], [limits[0], 0], atol=1e-7)
    used = states[:, 1].max(), u.max(), np.abs(np.diff(u) / np.diff(move.times)).max()
    assert np.all(used <= (1 + 1e-6) * np.array(limits[1:4]))
    assert_array_equal(u[[0, -1]], 0)


def test_a_rate_limit_and_a_changed_target():
    row = optimal_problems.ROWS["two masses, rate ≤ 2"]
    usual = row.problem.transfer()
    move = sta.time_optimal(usual)
    assert row.known * 0.999 < move.duration < row.known
    farther = sta.Transfer(usual.system, [0, 0], [1.1, 1.1], usual.limits)
    warm = sta.time_optimal(farther, guess=move)
    assert_allclose(warm.duration, sta.time_optimal(farther).duration, rtol=5e-4)
    springs = lambda q, v, u: [u[0] + q[1] - q[0], q[0] - q[1]]
    assert_allclose(
        replayed(warm, springs, np.zeros(4))[-1], [1.1, 1.1, 0, 0], atol=1e-8
    )
    assert np.abs(np.diff(warm.inputs[:, 0]) / np.diff(warm.times)).max() < 2 + 2e-6


def test_insensitivity_with_redundant_conditions():
    move = optimal_problems.ROWS["two masses, insensitive"].designer()()
    assert_allclose(move.duration, 5.865958, atol=1e-6)

    def final(k):
        springs = lambda q, v, u: [u[0] + k * (q[1] - q[0]), k * (q[0] - q[1])]
        return replayed(move, springs, np.zeros(4))[-1]

    assert_allclose(final(1), [1, 1, 0, 0], atol=1e-8)
    assert_allclose((final(1 + 1e-4) - final(1 - 1e-4)) / 2e-4, 0, atol=1e-6)


@pytest.mark.parametrize(
    ("most", "width", "duration"),
    # From the product of the arcs' exact transfer matrices, minimised over their lengths.
    [(8, 10, 2.585088), (5, 8, 2.522884), (10, 12, 2.585522)],
)
def test_cooling_finds_the_optimum_with_more_switches(most, width, duration):
    system = sta.systems.tunable_oscillator(squared=True)
    move = sta.time_optimal(sta.Transfer(system, 1, width, sta.Limits(most, -1)))
    assert_allclose(move.duration, duration, atol=1e-6)


def test_a_force_that_fades():
    m, depth, waist, distance = 1.44316e-25, 1.380649e-26, 1e-6, 1e-5
    force = lambda x, xp: 4 * depth * x / waist**2 * xp.exp(-2 * x**2 / waist**2)
    atom = sta.System(
        lambda q, v, p: m * v @ v / 2, actuation=lambda q, u, p: force(u - q, jnp)
    )
    move = sta.time_optimal(sta.Transfer(atom, 0, distance, sta.Limits(1.2e-5, -2e-6)))
    # The tweezer keeps the atom where its pull is strongest.
    assert_allclose(
        move.duration, 2 * np.sqrt(m * distance / force(waist / 2, np)), 1e-5
    )


@pytest.mark.parametrize("speed", [0.0, -1.0])
def test_dry_friction(speed):
    block = mass(rayleigh=lambda q, v, p: 0.3 * jnp.abs(v[0]))
    move = sta.time_optimal(
        sta.Transfer(block, 0, 1, sta.Limits(1), start_velocity=speed)
    )
    way = 1 + speed**2 / 2.6
    assert_allclose(
        move.duration, -speed / 1.3 + np.sqrt(way * (2 / 0.7 + 2 / 1.3)), 1e-7
    )
    assert move.certificate.converged and "kink" in move.certificate.verdict
    assert len(move.switch_times) == 1
