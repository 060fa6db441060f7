"""Hard stops, against closed forms and SciPy's events on equations derived by hand."""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsta as sta
from jaxsta.simulation.integration.contacts._crossings import Quintic, first_crossing
from tests.stops import Dropped, G, left_alone, lift, particle

pytestmark = pytest.mark.slow


def from_starts(protocol, position=0.0, velocity=0.0, **options):
    errors = np.broadcast_arrays(position, velocity)
    result = sta.sweep(protocol, sta.Ensemble(*errors), **options)
    return result, np.hstack([result.final_position, result.final_velocity])


def ball(drop, restitution, t):
    """The height and the velocity. Complex arguments give derivatives."""
    landing = np.sqrt(2 * drop / G + 0j)
    if t < landing.real:
        return np.array([drop - G * t**2 / 2, -G * t + 0j])
    speed = G * landing
    while abs(speed := speed * restitution) > 1e-12:
        if t < (landing + 2 * speed / G).real:
            s = t - landing
            return np.array([speed * s - G * s**2 / 2, speed - G * s])
        landing += 2 * speed / G
    return np.zeros(2, complex)


@pytest.mark.parametrize(
    ("restitution", "duration", "floor"),
    [
        (0.8, 2, 0),
        (0.8, 4, 100),
        (0.5, 1.3, 0),
        (1, 9, -3),
        (0, 0.45, 0),
        (0.98, 30, 0),
    ],
)
def test_heights_over_a_sweep_of_drops(restitution, duration, floor):
    offsets = np.random.default_rng(0).uniform(-0.9, 1, 300)
    drop = left_alone(particle(restitution, floor=floor), floor + 1, duration)
    result, found = from_starts(drop, offsets)
    exact = [ball(1 + x, restitution, duration).real for x in offsets]
    assert result.ok.all()
    np.testing.assert_allclose(found - [floor, 0], exact, atol=1e-8)


def test_a_run_reports_its_impacts_and_comes_to_rest():
    drop = left_alone(particle(), 1, 5)
    run = sta.simulate(drop)
    exact = np.array([ball(1, 0.8, t).real for t in np.asarray(run.times)])
    for position, velocity in (
        (run.position, run.velocity),
        drop.reference(run.times)[:2],
    ):
        np.testing.assert_allclose(np.hstack([position, velocity]), exact, atol=1e-9)
    assert run.ok and abs(run.final_position[0]) < 1e-15 > abs(run.final_velocity[0])
    times = np.sqrt(2 / G) * (9 - 8 * 0.8 ** np.arange(len(run.impact_times)))
    assert 30 < len(times) < 100 and "impacts" in repr(run)
    np.testing.assert_allclose(run.impact_times, times, atol=1e-9)
    for source, plot in itertools.product(
        (run, drop), (sta.plot.trajectory, sta.plot.inputs)
    ):
        marks = plot(source)[0].collections[0].get_segments()
        np.testing.assert_allclose([x[0, 0] for x in marks[:30]], times[:30])
    plt.close("all")


def slopes(function, *at):
    """By the complex step."""
    steps = 1e-30j * np.eye(len(at))
    return np.array([function(*(at + x)).imag * 1e30 for x in steps])


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_gradients_in_the_drop_and_the_restitution(derivative):
    def height_and_time(x):
        drop = Dropped(sta.Transfer(particle(x[1]), x[0], 0), jnp.array(2.0))
        run = sta.simulate(drop, times=2)
        return jnp.array([run.final_position[0], run.impact_times[1]])

    cases = np.array([[1, 0.8], [0.7, 1], [2, 0.6], [1, 0.5]])  # The last is at rest.
    exact = lambda h, e: np.array([ball(h, e, 2)[0], np.sqrt(2 * h / G) * (1 + 2 * e)])
    found = jax.jit(jax.vmap(derivative(height_and_time)))(cases)
    np.testing.assert_allclose(found, [slopes(exact, *x).T for x in cases], atol=1e-8)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_tables_reference_has_gradients_through_impacts(derivative):
    at = lambda x: left_alone(particle(x[1]), x[0], 2.0).reference(1.9)[0][0]
    exact = slopes(lambda h, e: ball(h, e, 1.9)[0], 1, 0.8)
    np.testing.assert_allclose(derivative(at)(jnp.array([1, 0.8])), exact, atol=1e-8)


def test_second_derivatives_through_an_impact():
    def end(speed):
        swing = sta.Transfer(particle(0.5, 0, 1, -9, 1), 0, 0, start_velocity=speed)
        return sta.simulate(Dropped(swing, jnp.array(2.0)), times=2).final_position[0]

    def exact(speed):
        rest = 2 - jnp.arcsin(1 / speed)
        return jnp.cos(rest) - 0.5 * jnp.sqrt(speed**2 - 1) * jnp.sin(rest)

    np.testing.assert_allclose(jax.hessian(end)(1.3), jax.hessian(exact)(1.3), 1e-7)


def test_a_brief_contact_inside_a_step_is_not_missed():
    depths = np.geomspace(1e-11, 1e-2, 100)
    depths = np.append(depths, -depths)
    swing = left_alone(particle(0.5, g=0, omega=1, floor=-9, ceiling=1), 0, 2.9, 1)
    result, found = from_starts(swing, velocity=depths, steps=3)
    rest = 2.9 - np.arcsin(np.minimum(1 / (1 + depths), 1))
    rebound = 0.5 * np.sqrt(np.maximum(depths * (2 + depths), 0))
    bounced = np.cos(rest) - rebound * np.sin(rest)
    assert result.ok.all()
    exact = np.where(depths > 0, bounced, (1 + depths) * np.sin(2.9))
    np.testing.assert_allclose(found[:, 0], exact, atol=1e-6)


def test_an_atom_between_walls_in_si_units():
    omega, size = 2 * np.pi * 1e5, 1e-6
    trap = particle(0.7, g=0, omega=omega, m=1.443e-25)
    offsets = size * np.linspace(-0.5, 0.5, 50)
    result, found = from_starts(left_alone(trap, size, 10 / omega), offsets)
    assert result.ok.all()
    exact = 0.7**3 * abs(np.cos(10)) * (size + offsets)
    np.testing.assert_allclose(found[:, 0], exact, rtol=1e-6)


@pytest.mark.parametrize(("restitution", "floor"), [(0, 0), (0, 3), (1, 0), (1, 3)])
def test_a_body_is_pressed_from_nothing_and_lifted_off(restitution, floor):
    move = sta.Transfer(particle(restitution, g=0, floor=floor), floor, floor)
    table = sta.InputTable(move, [0, 1, 3], [0, -1, 1], "linear")
    run = sta.simulate(table)
    exact = floor + np.maximum(run.times - 2, 0) ** 3 / 6
    assert run.ok and len(run.impact_times) == 0
    for position in (run.position, table.reference(run.times)[0]):
        np.testing.assert_allclose(position[:, 0], exact, atol=1e-10)


def test_a_member_that_starts_inside_a_stop_is_counted():
    result, found = from_starts(
        left_alone(particle(1), 1, 10), np.array([0, -1.001, -1])
    )
    assert result.ok.tolist() == [True, False, True]
    assert np.isnan(found[1]).all() and result.summary().num_failed == 1


def test_a_run_of_a_million_bounces_fails():
    run = sta.simulate(left_alone(particle(1), 1, 10), position_error=1e-10 - 1)
    assert not run.ok and np.isnan(run.position).all()


def two_link_rates(t, y, u):
    """Unit masses at the ends of unit rods."""
    (q1, q2, v1, v2), s = y, np.sin(y[1])
    tip = 9.8 * np.cos(q1 + q2)
    bias = [-s * (2 * v1 * v2 + v2**2) + 19.6 * np.cos(q1) + tip, s * v1**2 + tip]
    return [v1, v2, *np.linalg.solve(two_link_mass(q2), u - np.array(bias))]


def two_link_mass(q2):
    return np.array([[3 + 2 * np.cos(q2), 1 + np.cos(q2)], [1 + np.cos(q2), 1]])


def two_link_by_scipy(y, restitution, edges, inputs):
    gap = lambda t, y, u: 0.4 - y[1]
    gap.terminal, gap.direction, times = True, -1, []
    options = {"rtol": 1e-13, "atol": 1e-13, "max_step": 0.01, "events": gap}
    for t, end, u in zip(edges, edges[1:], inputs):
        while t < end:
            run = solve_ivp(two_link_rates, (t, end), y, "DOP853", args=(u,), **options)
            t, y = run.t[-1], run.y[:, -1].copy()
            if run.status == 1:
                kick = np.linalg.solve(two_link_mass(y[1]), [0, 1])
                y[2:] -= (1 + restitution) * y[3] * kick / kick[1]
                y[1], times = 0.4 - 1e-15, [*times, t]
    return y, times


def elbow(restitution):
    arm = sta.systems.two_link(B=0)
    stop = lambda q, p: 0.4 - q[1]
    return sta.System(
        arm.lagrangian, params=arm.params, gaps=stop, restitution=restitution
    )


def test_an_arm_keeps_its_energy_at_an_elastic_stop():
    run = sta.simulate(left_alone(elbow(1), [-0.5, 0], 3, [0, 0]), times=100)
    energy = elbow(1).energy(run.position, run.velocity)
    assert run.ok and len(run.impact_times) >= 3 and run.position[:, 1].max() <= 0.4
    np.testing.assert_allclose(energy, energy[0], rtol=1e-7)


@pytest.mark.parametrize("tol", [None, 1e-10])
def test_an_arm_agrees_with_scipys_events(tol):
    drop = left_alone(elbow(0.5), [-0.5, 0], 2.5, [0, 0])
    run = sta.simulate(drop, times=100, tol=tol)
    exact, times = two_link_by_scipy([-0.5, 0, 0, 0], 0.5, [0, 2.5], np.zeros((1, 2)))
    assert run.ok and len(times) >= 2
    found = np.append(run.final_position, run.final_velocity)
    np.testing.assert_allclose(found, exact, rtol=0, atol=tol or 1e-6)
    np.testing.assert_allclose(run.impact_times, times, rtol=0, atol=tol or 1e-6)
    np.testing.assert_allclose(np.ravel(drop.reference(2.5)[:2]), exact, atol=1e-8)


def test_held_noise_moves_each_member_onto_the_stop_in_its_own_time():
    noise = np.random.default_rng(0).normal(size=(6, 70, 2)) / 4
    move = sta.Transfer(elbow(0.9), [-0.5, 0], [-0.5, 0])
    result = sta.sweep(Dropped(move, jnp.array(0.6)), sta.Ensemble(input_noise=noise))
    edges = np.linspace(0, 0.6, 71)
    exact, times = zip(
        *(two_link_by_scipy([-0.5, 0, 0, 0], 0.9, edges, x) for x in noise)
    )
    assert result.ok.all() and len({tuple(x) for x in times}) > 4
    found = np.hstack([result.final_position, result.final_velocity])
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-6)


def in_a_row(masses, restitution, g=0.0, floor=-1e30):
    """Balls of unit width on a line, with a floor under the first."""
    return sta.System(
        lambda q, v, p: p["m"] @ (v**2 / 2 - p["g"] * q),
        params={"m": masses, "g": g, "floor": floor, "e": restitution},
        gaps=lambda q, p: jnp.diff(q, prepend=p["floor"] - 1) - 1,
        restitution=lambda p: p["e"] * jnp.ones(3),
    )


@pytest.mark.parametrize(
    ("masses", "restitution", "last", "exact"),
    [
        ([3, 1, 1], 0.5, 99, [5 / 8, 9 / 8, 0]),
        ([1, 1, 1], 1, 2 + 1e-9, [0, 0, 1]),
        ([1, 1, 1], 1, 2, [-1 / 3, 2 / 3, 2 / 3]),
        ([1, 2, 3], 0, 2, [1 / 6] * 3),
    ],
    ids=["two bodies", "in turn", "at once", "dead"],
)
def test_bodies_that_hit_each_other(masses, restitution, last, exact):
    start, system = [-1, 1, last], in_a_row(jnp.array(masses, float), restitution)
    move = sta.Transfer(system, start, start, start_velocity=[1, 0, 0])
    run = sta.simulate(Dropped(move, jnp.array(3.0)), times=2)
    assert run.ok and run.impact_times[0] == pytest.approx(1)
    np.testing.assert_allclose(run.final_velocity, exact, atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_stack_comes_to_rest(seed):
    rng = np.random.default_rng(seed)
    system = in_a_row(jnp.array(rng.uniform(1, 5, 3)), rng.uniform(0, 0.7), G, 0.0)
    start = np.cumsum(rng.uniform(1, 2, 3)) - 1
    move = sta.Transfer(system, start, start, start_velocity=0)
    run = sta.simulate(Dropped(move, jnp.array(20.0)), times=2)
    assert run.ok and len(run.impact_times) > 3
    np.testing.assert_allclose(run.final_position, [0, 1, 2], atol=1e-12)
    np.testing.assert_allclose(run.final_velocity, 0, atol=1e-12)


def test_separate_impacts_at_one_instant_keep_their_own_derivatives():
    pair = sta.System(
        lambda q, v, p: v @ v / 2 - G * q.sum(),
        gaps=lambda q, p: q,
        restitution=[0.8, 0.7],
    )
    found = sta.sensitivity(Dropped(sta.Transfer(pair, [1, 1], [0, 0]), jnp.array(1.0)))
    exact = [slopes(lambda h, e=e: ball(h, e, 1)[0], 1)[0] for e in (0.8, 0.7)]
    assert found.ok
    np.testing.assert_allclose(found.initial_state[:2, :2], np.diag(exact), atol=1e-9)


def by_a_disc(radius, g, start, velocity, duration):
    system = sta.System(
        lambda q, v, p: v @ v / 2 - p["g"] * q[1],
        params={"radius": radius, "g": g},
        # The second gap repeats the first.
        gaps=lambda q, p: jnp.array([1, 2]) * (jnp.linalg.norm(q) - p["radius"]),
    )
    move = sta.Transfer(system, start, start, start_velocity=velocity)
    return Dropped(move, jnp.array(duration))


def test_a_small_obstacle_is_hit_between_long_steps():
    offsets = np.random.default_rng(0).uniform(-1, 1, (300, 2)) * [0.9, 1.5e-3]
    result, found = from_starts(
        by_a_disc(1e-3, 0, [-1, 0], [1, 0], 2.0), offsets, tol=1e-7
    )
    turn = 2 * np.arccos(np.clip(offsets[:, 1] / 1e-3, -1, 1))
    assert result.ok.all()
    np.testing.assert_allclose(
        found[:, 2:], np.c_[np.cos(turn), np.sin(turn)], atol=1e-7
    )


def test_a_bead_slides_off_a_sphere_where_it_should():
    leaves = lambda t, y: 3 * np.cos(y[0]) - 2 - 0.3**2 / G
    leaves.terminal, options = True, {"rtol": 1e-13, "atol": 1e-14, "events": leaves}
    slide = solve_ivp(
        lambda t, y: [y[1], G * np.sin(y[0])], (0, 2), [0, 0.3], **options
    )
    (angle, speed), rest = slide.y[:, -1], 1.2 - slide.t[-1]
    x = np.sin(angle) + speed * np.cos(angle) * rest
    y = np.cos(angle) - speed * np.sin(angle) * rest - G * rest**2 / 2
    bead = by_a_disc(1, G, [0, 1], [0.3, 0], 1.2)
    result, found = from_starts(bead, np.zeros((1, 2)), tol=1e-9)
    assert result.ok.all() and rest > 0.1
    np.testing.assert_allclose(found[0, :2], [x, y], atol=1e-9)


def test_dry_friction_between_impacts():
    system = sta.System(
        lambda q, v, p: (v[0] ** 2 - q[0] ** 2) / 2,
        lambda q, v, p: 0.05 * jnp.abs(v[0]),
        gaps=lambda q, p: q,
    )
    start = np.linspace(0.8, 1.2, 5)
    result, found = from_starts(
        Dropped(sta.Transfer(system, 0, 0), jnp.array(4.0)), start
    )
    # It swings about 0.05 on the way in, and about -0.05 on the way out.
    reach = np.hypot(np.sqrt(start**2 - 0.1 * start), 0.05)
    turned = np.arccos(-0.05 / (start - 0.05)) + np.arccos(0.05 / reach)
    assert result.ok.all()
    np.testing.assert_allclose(
        found[:, 0], 0.05 + (reach - 0.1) * np.cos(4 - turned), atol=1e-6
    )


def pid_by_hand(protocol, y):
    """Exact parabolas between the samples of a PID with kp = 300 and kd = 10."""
    last, hits = None, 0
    for t in np.arange(20) * 0.05:
        error, left = float(protocol.reference(t)[0][0]) - y[0], 0.05
        a = 300 * error + (0 if last is None else 10 * (error - last) / 0.05) - G
        while len(
            roots := [
                x
                for x in np.roots([a / 2, y[1], y[0] - 0.98])
                if x.imag == 0 and 1e-12 < x.real < left
            ]
        ):
            s = min(roots).real
            y, left, hits = (0.98, -0.9 * (y[1] + a * s)), left - s, hits + 1
        y, last = (y[0] + y[1] * left + a * left**2 / 2, y[1] + a * left), error
    return y, hits


def test_feedback_sees_the_rebound():
    smooth, walls = lift(0.9), np.array([[0, 0.98], [0, 2.0]])
    pid = sta.PID(smooth, 300, 0, 10, dt=0.05, feedforward=False)
    result = sta.sweep(pid, sta.Ensemble(params={"walls": walls, "m": [1.0, 1.0]}))
    exact, hits = pid_by_hand(smooth, (0.5, 0))
    found = np.hstack([result.final_position, result.final_velocity])
    assert result.ok.all() and hits and np.abs(found[0] - found[1]).max() > 1e-3
    np.testing.assert_allclose(found[0], exact, atol=1e-6)


def test_a_noisy_controlled_sweep_has_the_gradient_of_its_differences():
    kicked = sta.Ensemble(
        velocity_error=np.linspace(0, 1.5, 16),
        input_noise=sta.WhiteNoise(1e-3),
        noise_hold=0.02,
    )

    @jax.jit
    @jax.value_and_grad
    def loss(x):
        pid = sta.PID(lift(x[0]), x[1], 0, 1, dt=0.02, feedforward=True, num_samples=50)
        return sta.sweep(pid, kicked, steps=100).state_error.mean()

    x = np.array([0.7, 5.0])
    exact = [(loss(x + h)[0] - loss(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert exact[0] > 0.1  # The restitution matters, so members do hit the stop.
    np.testing.assert_allclose(loss(x)[1], exact, rtol=1e-6)


def test_the_noise_response_through_impacts():
    wall = lambda t, y: y[0]
    wall.terminal, wall.direction = True, -1
    options = {"rtol": 1e-13, "atol": 1e-14, "events": wall}

    def excitation(amplitude, f, phase):
        rates = lambda t, y: [
            y[1],
            amplitude * np.cos(2 * np.pi * f * t + phase) - y[0],
        ]
        t, y = 0, [1, 0]
        while t < 6:
            run = solve_ivp(rates, (t, 6), y, "DOP853", **options)
            t, y = run.t[-1], [1e-16, -0.7 * run.y[1, -1]]
        return np.sum((run.y[:, -1] - [1, 0]) ** 2) / 2

    frequencies, phases = np.array([0.1, 0.16, 0.3]), np.arange(4) * np.pi / 2
    forced = np.mean([[excitation(1e-3, f, x) for f in frequencies] for x in phases], 0)
    exact = (forced - excitation(0, 0, 0)) / (1e-3**2 / 2)
    swing = Dropped(sta.Transfer(particle(0.7, g=0, omega=1), 1, 1), jnp.array(6.0))
    for steps, error in ((None, 5e-3), (16384, 3e-4)):
        found = sta.sensitivity(swing).noise_response(frequencies, steps=steps)
        np.testing.assert_allclose(found[:, 0], exact, rtol=0, atol=error)


def test_tuning_through_impacts():
    errors = sta.Ensemble(velocity_error=np.linspace(-0.1, 0.1, 16))
    pid = sta.PID(lift(), 1, 0, 1, dt=0.02, feedforward=True)
    result = sta.tune(pid, errors, objective="state_error", starts=2, iterations=50)
    before, after = result.baseline, result.validation
    assert after.ok.all() and after.final_position.max() <= 1.001
    assert after.state_error.mean() < 0.2 * before.state_error.mean()


def test_float32():
    with jax.enable_x64(False):
        offsets = np.linspace(-0.5, 0.5, 50)
        for duration in (2, 6):
            result, found = from_starts(left_alone(particle(), 1, duration), offsets)
            exact = [ball(1 + x, 0.8, duration).real for x in offsets]
            assert result.ok.all()
            np.testing.assert_allclose(found, exact, atol=1e-4)


def test_the_first_crossing_of_random_quintics():
    rng = np.random.default_rng(0)
    ends = 1e9 * rng.normal(size=(2, 3, 2000)) * np.array([[0.3], [1], [2]])
    ends[0, 0] = np.abs(ends[0, 0])
    curve = Quintic.between(*jnp.array(ends))._replace(doubt=jnp.zeros(2000))
    shares = np.linspace(0, 1, 4001)
    values = np.polynomial.polynomial.polyval(shares, np.array(curve.coefficients))
    np.testing.assert_allclose(values[:, -1], ends[1, 0], atol=1e-3)
    assert np.all(curve.lower_bound() <= values.min(axis=1) + 1e-3)
    exact = np.where((values < 0).any(1), shares[(values < 0).argmax(1)], np.inf)
    np.testing.assert_allclose(first_crossing(curve), exact, atol=1e-3)
