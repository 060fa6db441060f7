"""The verbs on a robot, checked with the NumPy dynamics of `trees`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxsta as sta
from tests.systems import trees

pytestmark = pytest.mark.slow

START, TARGET = np.array([0.0, 0.3, 0.0]), np.array([1.0, -0.4, 0.8])
GRAVITY = [0, 0, -1.0]


def robot_of(parts, folder, **options):
    (folder / "robot.urdf").write_text(trees.as_urdf(parts))
    return sta.load_urdf(folder / "robot.urdf", gravity=GRAVITY, **options)


@pytest.fixture(scope="module")
def parts():
    found = trees.random_parts(1, [-1, 0, 1], ["revolute", "prismatic", "revolute"])
    return [x._replace(xyz=0.3 * x.xyz, centre=0.2 * x.centre) for x in found]


@pytest.fixture(scope="module")
def robot(parts, tmp_path_factory):
    return robot_of(parts, tmp_path_factory.mktemp("robot"))


def transfer(system, target=TARGET, speed=1.2):
    return sta.Transfer(system, START, target, sta.Limits(9, max_velocity=speed))


@pytest.fixture(scope="module")
def fastest(robot):
    return sta.time_optimal(transfer(robot.system), intervals=48, starts=8)


def final_state(protocol, true):
    def rates(t, y):
        u, mass = np.clip(protocol.input(t), -9, 9), true.mass_and_potential(y[:3])[0]
        bias = true.inverse_dynamics(y[:3], y[3:], np.zeros(3))
        return np.append(y[3:], np.linalg.solve(mass, u - bias))

    y = np.append(START, np.zeros(3))
    for span in zip(protocol.times, protocol.times[1:]):
        y = solve_ivp(rates, span, y, "DOP853", rtol=1e-9, atol=1e-10).y[:, -1]
    return y


def test_the_fastest_move_lands_inside_its_limits(fastest, parts):
    assert fastest.certificate.converged
    final = final_state(fastest, trees.Reference(parts, GRAVITY))
    assert_allclose(final, [*TARGET, 0, 0, 0], atol=1e-7)
    assert 0 < fastest.certificate.miss < 1e-6
    times = np.union1d(np.linspace(0, fastest.duration, 5000), fastest.times)
    assert 0.999 < np.abs(fastest.input(times)).max() / 9 <= 1
    assert np.abs(fastest.reference(times)[1]).max() == pytest.approx(1.2, rel=1e-6)


def test_a_gantry_takes_the_time_of_its_slowest_axis(parts, tmp_path):
    plain = {"kind": "prismatic", "rpy": np.zeros(3), "damping": 0.0, "mass": 1.5}
    gantry = [x._replace(axis=axis, **plain) for x, axis in zip(parts, np.eye(3))]
    move = transfer(robot_of(gantry, tmp_path).system)
    fastest = sta.time_optimal(move, intervals=48, starts=8)
    exact = 1 / 1.2 + 1.2 * 4.5 / 9
    assert exact <= fastest.duration < 1.0005 * exact


def test_a_guess_serves_a_nearby_target(fastest, robot):
    nearby = transfer(robot.system, TARGET + 0.02)
    resumed = sta.time_optimal(nearby, guess=fastest, intervals=48, starts=8)
    anew = sta.time_optimal(nearby, intervals=48, starts=8)
    # It keeps the guess's nodes, which costs 0.2 % on a mesh as coarse as this.
    assert resumed.duration == pytest.approx(float(anew.duration), rel=5e-3)


def test_the_gradient_in_the_payload_far_from_the_guess(fastest, robot):
    def duration(payload):
        loaded = robot.system._with_params(robot.system.params | {"payload": payload})
        return sta.time_optimal(transfer(loaded), guess=fastest, intervals=48).duration

    for payload in jax.numpy.array([0.001, 0.05]):
        up, down = (duration(payload + h) for h in (1e-4, -1e-4))
        assert_allclose(jax.grad(duration)(payload), (up - down) / 2e-4, rtol=2e-3)


def test_a_sweep_of_payloads_and_its_file(fastest, robot, parts, tmp_path):
    sta.save(tmp_path / "fastest.sta", fastest)
    loaded = sta.load(tmp_path / "fastest.sta", system=robot.system)
    loads = sta.Ensemble(params={"payload": np.array([0.0, 0.3])})
    result = sta.sweep(loaded, loads, checkpoint=tmp_path / "sweep")
    found = np.append(result.final_position[1], result.final_velocity[1])
    true = final_state(fastest, trees.Reference(parts, GRAVITY, payload=0.3))
    assert result.state_error[0] < 1e-6
    assert_allclose(found, true, atol=1e-6)


def test_gradients_in_the_masses_damping_and_payload(robot):
    smooth = sta.shortcut(transfer(robot.system), 3.0)
    params = jax.tree.map(lambda x: 1.1 * x[None] + 0.1, robot.system.params)
    error = lambda p: sta.sweep(smooth, sta.Ensemble(params=p), steps=30).state_error[0]
    error_and_slopes = jax.jit(jax.value_and_grad(error))
    slopes = error_and_slopes(params)[1]
    for name, x in params.items():
        up, down = (error_and_slopes(params | {name: x + h})[0] for h in (1e-5, -1e-5))
        assert_allclose(slopes[name].sum(), (up - down) / 2e-5, rtol=1e-6)


def test_the_drawing_of_a_planar_arm_is_true_to_size(parts, tmp_path):
    along_y = {"kind": "revolute", "rpy": np.zeros(3), "axis": np.array([0.0, 1, 0])}
    robot = robot_of([x._replace(**along_y) for x in parts], tmp_path)
    points = robot.system.drawing(jax.numpy.array(TARGET), robot.system.params)
    true = [robot.position(f"link{i}", TARGET)[::2] for i in range(-1, 3)]
    assert_allclose(points, true, atol=1e-12)


def test_the_least_duration_has_a_gradient_in_the_payload(robot):
    def solve(payload, **options):
        system = robot.system._with_params(robot.system.params | {"payload": payload})
        return sta.time_optimal(transfer(system), intervals=48, **options)

    # A re-solve keeps the guess's nodes. They sit on the corners of that payload's optimum,
    # so the duration has a kink there, and finite differences are taken to one side of it.
    guess = solve(jax.numpy.array(0.5), starts=8)
    duration = lambda payload: solve(payload, guess=guess).duration
    payload, h = jax.numpy.array(0.52), 1e-5
    slope = (duration(payload + h) - duration(payload - h)) / (2 * h)
    assert_allclose(jax.grad(duration)(payload), slope, rtol=1e-4, equal_nan=False)


def test_a_robot_moves_and_is_swept_in_single_precision(parts, robot, tmp_path):
    def ends(robot):
        move = sta.shortcut(sta.Transfer(robot.system, START, TARGET), 2.0)
        return sta.sweep(move, sta.Ensemble(params={"payload": [0.0, 0.01]}))

    exact = ends(robot).final_position
    with jax.enable_x64(False):
        found = ends(robot_of(parts, tmp_path)).final_position
    assert found.dtype == np.float32
    assert_allclose(found, exact, atol=1e-3)
