import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import cos, sin
from numpy.testing import assert_allclose

import jaxsta as sta
from tests import paper

S = sta.systems


def two_link(q, v, a, u):
    (m1, m2), (l1, l2) = (2, 3), (0.7, 0.4)
    h, outer = m2 * l1 * l2, 9.8 * m2 * l2 * cos(q[0] + q[1])
    shared = m2 * l2**2 + h * cos(q[1])
    first = ((m1 + m2) * l1**2 + shared + h * cos(q[1])) * a[0] + shared * a[1]
    first += -h * sin(q[1]) * v[1] * (2 * v[0] + v[1]) + 9.8 * (m1 + m2) * l1 * cos(
        q[0]
    )
    second = shared * a[0] + m2 * l2**2 * a[1] + h * sin(q[1]) * v[0] ** 2
    return np.array([first, second]) + outer + 0.1 * v - u


def n_link(q, v, a, u):
    """Newton's law for each tip, and the moments about each joint."""
    angle, rate, change = np.cumsum([q, v, a], axis=1)
    link = np.array([1.0, 0.8, 0.6, 0.5]) * np.exp(1j * angle)
    force = np.array([2.0, 1.5, 1.0, 0.5]) * (
        np.cumsum(link * (1j * change - rate**2)) + 9.8j
    )
    moments = [np.sum(np.cumsum(link[i:]).conj() * force[i:]).imag for i in range(4)]
    return moments + 0.1 * v - u


def trolley(M, m, length, g, B):
    def residual(q, v, a, u):
        cart = (M + m) * a[0] + m * length * (a[1] * cos(q[1]) - v[1] ** 2 * sin(q[1]))
        load = m * length * (length * a[1] + a[0] * cos(q[1]) + g * sin(q[1]))
        return [cart + B * v[0] - u[0], load]

    return residual


def pendula(q, v, a, u):
    springs = 2 * np.array([q[0] - q[1], 2 * q[1] - q[0] - q[2], q[2] - q[1]])
    return 0.5 * a + 0.1 * v + 9.8 * sin(q) + springs - u


def polar_trap(q, v, a, u):
    return paper.forces(q, v, a) - [5000, 2000] * (u - q)


def hoisting_crane(q, v, a, u):
    """Newton's law for the trolley and for the load, with the rope's tension between them."""
    (_, angle, rope), (_, spin, pay), turn = q, v, np.exp(1j * q[1])
    # Down is the real axis, and forwards the imaginary one.
    load = 1j * a[0] + turn * (
        a[2] - rope * spin**2 + 1j * (rope * a[1] + 2 * pay * spin)
    )
    lacking = 5 * (load - 9.81) + u[1] * turn
    return [10 * a[0] + 2 * v[0] - u[0] - u[1] * sin(angle), lacking.real, lacking.imag]


def ion_pair(q, v, a, u):
    push = 8.9875517862e9 * 1e-5**2 / (q[1] - q[0]) / abs(q[1] - q[0])
    return [2, 3] * a - 2 * 5**2 * (u - q) + [push, -push]


BY_HAND = {
    "hoisting_crane": (S.hoisting_crane, hoisting_crane),
    "ion_pair": (lambda: S.ion_pair([2, 3], 5, 1e-5), ion_pair),
    "two_masses": (
        lambda: S.two_masses([2, 3], 5, 0.5),
        lambda q, v, a, u: [2, 3] * a + 0.5 * v + 5 * (q - q[::-1]) - [u[0], 0],
    ),
    "driven_pendula": (
        lambda: S.coupled_pendula(3, m=2, length=0.5, driven=[2, 0]),
        lambda q, v, a, u: pendula(q, v, a, [u[1], 0, u[0]]),
    ),
    "r_theta": (S.r_theta, lambda q, v, a, u: paper.forces(q, v, a) - u),
    "two_link": (lambda: S.two_link(m=[2, 3], length=[0.7, 0.4]), two_link),
    "n_link": (lambda: S.n_link(4, [2, 1.5, 1, 0.5], [1, 0.8, 0.6, 0.5]), n_link),
    "pendulum": (
        lambda: S.pendulum(2, 3),
        lambda q, v, a, u: 18 * a + 0.1 * v + 58.8 * sin(q) - u,
    ),
    "coupled_pendula": (lambda: S.coupled_pendula(3, m=2, length=0.5), pendula),
    "crane": (S.crane, trolley(10, 5, 2, 9.81, 2)),
    "cart_pole": (S.cart_pole, trolley(1, 0.2, 0.5, -9.81, 0)),
    "moving_trap": (
        lambda: S.moving_trap(2, 3, 0.5),
        lambda q, v, a, u: 2 * a + 0.5 * v - 18 * (u - q),
    ),
    "tweezer": (
        lambda: S.tweezer(2, 3, 0.5),
        lambda q, v, a, u: (
            2 * a
            + 0.5 * v
            + 4 * u[1] * (q - u[0]) / 9 * np.exp(-2 * (q - u[0]) ** 2 / 9)
        ),
    ),
    "tunable_oscillator": (
        lambda: S.tunable_oscillator(2),
        lambda q, v, a, u: a + u**2 * q - 4 / q**3,
    ),
    "polar_trap": (lambda: S.polar_trap(B=[100, 50]), polar_trap),
}


@pytest.mark.parametrize("name", [*S.__all__, "driven_pendula"])
def test_built_in_systems_obey_their_equations(name):
    make, residual = BY_HAND[name]
    system, generator = make(), np.random.default_rng(0)
    q, v = generator.uniform(0.5, 2, (2, 5, len(system.coordinate_labels)))
    u = generator.normal(size=(5, len(system.input_labels)))
    for state in zip(q, v, np.asarray(system.acceleration(q, v, u)), u):
        assert_allclose(residual(*state), 0, atol=1e-9)


def test_the_target_is_a_saddle():
    arm = S.r_theta()
    linear = arm.linearize(paper.TARGET)
    assert_allclose(linear.M, np.diag([320, 20]))
    assert_allclose(linear.D, np.diag([100, 50]))
    assert_allclose(
        np.sort(np.linalg.eigvals(np.linalg.solve(linear.M, linear.K))),
        [-2.80310, 1.07069],
        atol=1e-5,
    )
    assert_allclose(linear.poles[0], 1.36819, atol=1e-5)
    assert_allclose(arm.energy(paper.TARGET, 0), 554.3717, atol=1e-4)


def test_a_trap_stiffens_the_linearization():
    assert_allclose(np.abs(S.moving_trap(m=2, omega=3).linearize(1).poles), 3)


def test_parameters_batch_and_differentiate():
    energy = lambda m: S.r_theta(m=m).energy(paper.TARGET, 0)
    assert_allclose(
        jax.vmap(jax.grad(energy))(jnp.array([1.0, 5.0])), 9.8 * 4 * sin(np.pi / 4)
    )


def test_input_as_people_type_it():
    system = sta.System(
        lambda q, v, p: p["m"] * v**2 / 2 - p["k"][1] * q, params={"m": 2, "k": [0, 3]}
    )
    assert_allclose(system.acceleration(0, [0], (7,)), [2])
    assert_allclose(system.mass_matrix(np.array([1])), [[2]])
    transfer = sta.Transfer(system, 0, np.int64(1), sta.Limits(max_input=5))
    assert transfer.target.shape == (1,) and transfer.limits.min_input == -5


def test_later_edits_to_an_array_change_nothing():
    start = paper.START.copy()
    transfer = sta.Transfer(S.r_theta(), start, paper.TARGET)
    start[:] = 7
    assert_allclose(transfer.start, paper.START)


def own(lagrangian, start=(0, 1), **options):
    return sta.Transfer(sta.System(lagrangian, **options), start, np.add(start, 1))


kinetic = lambda q, v, p: v @ v


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: paper.move(target=[1, 2, 3]), ValueError, "same shape"),
        (lambda: paper.move(target=[np.nan, 2]), ValueError, "`target`.*NaN"),
        (lambda: paper.move(target=["1", "2"]), TypeError, "`target`"),
        (lambda: paper.move(target=[1, 0]), ValueError, "singular.*`target`"),
        (lambda: paper.move(max_input=[1, 2, 3]), ValueError, "`max_input`.*2 entries"),
        (
            lambda: paper.move(max_position=[1, 3]),
            ValueError,
            "`target`.*`max_position`",
        ),
        (lambda: sta.Limits(max_input=1, min_input=2), ValueError, "crossed"),
        (lambda: sta.Limits(max_velocity=0), ValueError, "`max_velocity`.*positive"),
        (lambda: sta.Limits(max_jerk=np.nan), ValueError, "`max_jerk`.*NaN"),
        (lambda: S.r_theta(m=np.nan), ValueError, "`m`.*NaN"),
        (lambda: S.r_theta().acceleration([0, 0], 0, 0), ValueError, "singular"),
        (lambda: S.r_theta().energy([0, 1], [1, 2, 3]), ValueError, "`v`"),
        (
            lambda: sta.Transfer(S.r_theta(), [0, 1, 1], [1, 1, 1]),
            ValueError,
            "3 coord",
        ),
        (lambda: sta.Transfer(kinetic, 0, 1), TypeError, "sta.System"),
        (lambda: own(lambda q, v, p: v @ v + np.sin(q[0])), TypeError, "jax.numpy"),
        (lambda: own(lambda q, v, p: v @ v + math.sin(q[0])), TypeError, "jax.numpy"),
        (lambda: own(lambda q, v, p: v @ v if q[0] else 0), TypeError, "where"),
        (lambda: own(lambda q, v, p: v**2), ValueError, "real scalar"),
        (
            lambda: own(lambda q, v, p: v[0] ** 2 + v[1] ** 2, [0]),
            ValueError,
            "1 coord",
        ),
        (lambda: own(kinetic, num_inputs=1), ValueError, "actuation"),
        (
            lambda: own(kinetic, num_inputs=1, actuation=lambda q, u, p: u),
            ValueError,
            "2 generalised",
        ),
    ],
)
def test_bad_input_names_its_cause(call, error, text):
    with pytest.raises(error, match=text):
        call()


def test_a_new_system_sees_changed_globals(compilations):
    source = """
def weight(q):
    return g * scale["m"] * q @ axis
def lagrangian(q, v, p):
    global traces
    traces += 1
    return v @ v / 2 - weight(q)
"""
    names = {"g": 10, "scale": {"m": 1.0}, "axis": np.ones(1), "traces": 0}
    exec(source, names)
    fall = lambda: -sta.System(names["lagrangian"]).acceleration(0, 0, 0).item()
    assert fall() == 10
    compilations.clear()
    assert fall() == 10 and compilations == []
    for change, expected in [
        ("g = 2", 2),
        ("scale['m'] = 1.5", 3),
        ("axis[0] = -1", -3),
        ("def weight(q): return 7 * q[0]", 7),
    ]:
        exec(change, names)
        assert fall() == expected
