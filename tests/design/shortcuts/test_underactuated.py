"""Shortcuts with fewer inputs than coordinates.

Each new structure of problem compiles for seconds, so most tests vary only its numbers.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Legendre
from numpy.testing import assert_allclose, assert_array_equal
from scipy import constants
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm
from scipy.optimize import fsolve

import jaxsta as sta
from benchmarks import input_shaping
from tests.mechanics.test_mechanics import BY_HAND, trolley

pytestmark = pytest.mark.slow

S = sta.systems


def crane_move(distance=3.0, force=30.0, **params):
    return sta.Transfer(S.crane(**params), [0, 0], [distance, 0], sta.Limits(force))


def polynomials(protocol):
    """The inputs, which must be polynomials of the protocol's degree."""
    t = np.linspace(0, protocol.duration, 401)
    inputs = np.asarray(protocol.input(t)).T
    fits = [Legendre.fit(t, u, protocol.degree) for u in inputs]
    assert_allclose([x(t) for x in fits], inputs, atol=1e-9 * np.abs(inputs).max())
    return fits


def replayed(protocol, residual):
    """States along the move, by SciPy on equations that are linear in the acceleration."""
    inputs, n = polynomials(protocol), protocol.transfer.num_coordinates

    def rates(t, y):
        at = lambda a: np.array(
            residual(y[:n], y[n:], a, np.array([u(t) for u in inputs]))
        )
        bias = at(np.zeros(n))
        return np.r_[
            y[n:], np.linalg.solve(np.array([at(a) - bias for a in np.eye(n)]).T, -bias)
        ]

    t, first = (
        np.linspace(0, protocol.duration, 2001),
        np.r_[protocol.transfer.start, np.zeros(n)],
    )
    return solve_ivp(rates, t[[0, -1]], first, "DOP853", t, rtol=1e-12, atol=1e-12).y.T


def assert_lands(protocol, residual):
    states, target = replayed(protocol, residual), protocol.transfer.target
    assert_allclose(states[-1], np.r_[target, 0 * target], atol=1e-6, rtol=0)
    return states


@pytest.fixture(scope="module")
def fastest():
    return sta.shortcut(crane_move())


@pytest.mark.parametrize(
    ("degree", "best"),
    [(9, 3.06509), (15, 2.97941)],
)
def test_the_cranes_fastest_polynomials(fastest, degree, best):
    found = (
        fastest if degree == 9 else sta.fastest_shortcut(crane_move(), degree=degree)
    )
    assert found.degree == degree and best < found.duration < 1.001 * best
    states = assert_lands(found, BY_HAND["crane"][1])
    t = np.linspace(0, found.duration, 2001)
    assert_allclose(np.hstack(found.reference(t)[:2]), states, atol=1e-7)
    assert 29.99 < np.abs(polynomials(found)[0](t)).max() <= 30
    assert_array_equal(found.input([-1, 0, found.duration, 9]), 0)
    assert len(found.breakpoints) == 0


@pytest.mark.parametrize("seed", range(3))
def test_other_units_give_the_same_move(fastest, seed):
    length, mass, time = 10.0 ** np.random.default_rng(seed).uniform(-5, 5, 3)
    force = mass * length / time**2
    params = {
        "M": 10 * mass,
        "m": 5 * mass,
        "length": 2 * length,
        "g": 9.81 * length / time**2,
    }
    scaled = sta.shortcut(
        crane_move(3 * length, 30 * force, B=(2 * mass / time, 0), **params)
    )
    assert_allclose(scaled.duration / time, fastest.duration, rtol=1e-5)


def test_it_is_a_protocol_like_any_other(fastest, tmp_path):
    sta.save(tmp_path / "crane.sta", fastest)
    again = sta.load(tmp_path / "crane.sta")
    assert repr(again) == repr(fastest) and "degree 9" in repr(again)
    assert sta.simulate(again, settle=3.0, times=2).state_error < 1e-6
    sta.export(tmp_path / "crane.csv", again, times=3)
    assert_allclose(
        np.loadtxt(tmp_path / "crane.csv", delimiter=",", skiprows=1)[:, 1:2],
        fastest.input(np.linspace(0, fastest.duration, 3)),
    )


def least_effort(duration, k, distance=1.0):
    """The input of two unit masses, by linear algebra."""
    a = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]])
    t = Legendre.identity(domain=[0, duration])
    basis = [t * (duration - t) * Legendre.basis(i, t.domain) for i in range(8)]
    values = lambda t: np.array([x(t) for x in basis])
    total = lambda f: quad_vec(f, 0, duration, epsrel=1e-12)[0]
    gram = total(lambda t: np.outer(values(t), values(t)))
    effect = total(lambda t: np.outer(expm(a * (duration - t))[:, 2], values(t)))
    spread = np.linalg.solve(gram, effect.T)
    weights = spread @ np.linalg.solve(effect @ spread, [distance, distance, 0, 0])
    return lambda t: weights @ values(t)


def pair(k=1.0, distance=1.0):
    return sta.Transfer(S.two_masses(k=k), [0, 0], [distance, distance])


@pytest.mark.parametrize(("duration", "k"), [(5.0, 1.0), (2.0, 0.3), (3.0, 4.0)])
def test_the_spare_freedom_goes_to_least_effort(duration, k):
    found, t = sta.shortcut(pair(k), duration), np.linspace(0, duration, 101)
    wanted = least_effort(duration, k)(t)
    assert_allclose(found.input(t)[:, 0], wanted, atol=1e-4 * np.abs(wanted).max())


def test_batches_and_gradients():
    early = lambda k: sta.shortcut(pair(k), 5.0).input(1.0)[0]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(early)))(jnp.array([1.0, 1.5]))
    exact = lambda k: least_effort(5.0, k)(1.0)
    assert_allclose(values, [exact(1.0), exact(1.5)], rtol=1e-5)
    assert_allclose(
        slopes,
        [(exact(k + 1e-4) - exact(k - 1e-4)) / 2e-4 for k in (1, 1.5)],
        rtol=1e-4,
    )
    shortest = lambda force: sta.shortcut(crane_move(force=force)).duration
    assert_allclose(
        jax.grad(shortest)(30.0), (shortest(30.1) - shortest(29.9)) / 0.2, rtol=1e-2
    )


@pytest.mark.parametrize(("distance", "periods"), [(1e-5, 4), (3.7e-4, 3)])
def test_two_ions_end_at_rest(distance, periods):
    masses, omega = np.array([9.012, 23.985]) * constants.atomic_mass, 4e6 * np.pi
    spring, coulomb = (
        masses[0] * omega**2,
        constants.e**2 / (4 * np.pi * constants.epsilon_0),
    )
    rest = np.array([-1, 1]) * (coulomb / 4 / spring) ** (1 / 3)
    found = sta.shortcut(
        sta.Transfer(S.ion_pair(), rest, rest + distance), periods * 5e-7
    )
    (centre,) = polynomials(found)

    def rates(t, y):
        push = coulomb / (y[1] - y[0]) ** 2 * np.array([-1, 1])
        return np.r_[y[2:], (spring * (centre(t) - y[:2]) + push) / masses]

    unit = distance * np.array([1, 1, omega, omega])
    end = solve_ivp(
        rates,
        (0, found.duration),
        np.r_[rest, 0, 0],
        "DOP853",
        rtol=1e-12,
        atol=1e-13 * unit,
    ).y[:, -1]
    assert np.abs((end - np.r_[rest + distance, 0, 0]) / unit).max() < 1e-7
    assert_allclose(centre([0, found.duration]) / distance, [0, 1], atol=1e-9)


@pytest.mark.parametrize("friction", [0.0, 2.0])
def test_a_move_that_is_insensitive_to_the_rope(friction):
    found = sta.shortcut(crane_move(B=(friction, 0)), insensitive_to="length")
    end = lambda rope: replayed(found, trolley(10, 5, rope, 9.81, friction))[-1]
    assert_allclose(end(2.0), [3, 0, 0, 0], atol=1e-6)
    assert_allclose((end(2.0001) - end(1.9999)) / 2e-4, 0, atol=1e-6)


def test_a_hoisting_crane_lifts_its_load_over_an_obstacle():
    def depth(q, v, p):
        x, y = q[0] + q[2] * jnp.sin(q[1]), q[2] * jnp.cos(q[1])
        return 0.6**2 - (x - 1.5) ** 2 - (y - 2.2) ** 2

    limits = sta.Limits([30, 80], [-30, 0], max_velocity=[1.5, np.inf, 1], path=depth)
    found = sta.shortcut(
        sta.Transfer(S.hoisting_crane(), [0, 0, 2], [3, 0, 2], limits), 5.0
    )
    states = assert_lands(found, BY_HAND["hoisting_crane"][1])
    assert -1e-3 < depth(states.T, None, None).max() < 1e-7
    assert np.all(np.abs(states[:, 3:]).max(axis=0) <= [1.5 + 2e-6, np.inf, 1 + 2e-6])
    assert_allclose(found.input([0, 5]), [[0, 5 * 9.81]] * 2, atol=1e-12)


def test_a_mode_out_of_reach_may_be_left_alone():
    """A torque on the middle one of three pendula moves the outer two alike."""
    (outer,) = fsolve(lambda x: 9.8 * np.sin(x) + 2 * (x - 0.6), 0.1, xtol=1e-13)
    row = S.coupled_pendula(3, m=2, length=0.5, driven=[1])
    found = sta.shortcut(sta.Transfer(row, [0, 0, 0], [outer, 0.6, outer]), 3.0)
    assert_lands(
        found, lambda q, v, a, u: BY_HAND["coupled_pendula"][1](q, v, a, [0, u[0], 0])
    )


def test_a_robust_move_swings_less_than_input_shaping():
    shaped = input_shaping.zvd(30.0, input_shaping.swing_rate(2.0), 0.008)
    ours = input_shaping.shortcut_design(shaped.edges[-1], 13)
    assert max(map(input_shaping.peak_force, (ours, shaped))) <= 30
    assert_allclose(input_shaping.final_state(ours, 2.0), [3, 0, 0, 0], atol=1e-6)
    assert (
        input_shaping.swings(ours, 21).max()
        < input_shaping.swings(shaped, 21).max() / 2
    )


def test_a_robust_move_under_jit():
    springs = sta.Ensemble(params={"k": [0.9, 1.1]})
    design = lambda t: sta.robust_shortcut(pair(), springs, duration=t, degree=9)
    robust, plain = jax.jit(design)(7.0), sta.shortcut(pair(), 7.0)
    errors = [sta.sweep(x, springs).state_error.max() for x in (robust, plain)]
    assert errors[0] < errors[1] / 5


def test_a_duration_that_is_too_short():
    with pytest.raises(sta.DesignError, match=r"shortest feasible duration is 3\.06"):
        sta.shortcut(crane_move(), 3.0)


@pytest.mark.parametrize(
    "design",
    [
        sta.shortcut,
        lambda x: sta.fastest_shortcut(x, degree=9),
        lambda x: sta.robust_shortcut(
            x, sta.Ensemble(np.zeros((1, 2))), duration=5, degree=9
        ),
    ],
)
def test_what_no_input_can_do_is_refused_with_its_cause(design):
    with pytest.raises(
        sta.DesignError, match=r"\(0, 1\), and no input can reach that mode"
    ):
        design(pair(k=0.0))
    with pytest.raises(
        sta.DesignError, match=r"cannot hold the `target`.*such as \(1.5, 1.5\)"
    ):
        design(sta.Transfer(S.two_masses(), [0, 0], [1, 2]))


def test_inputs_that_push_alike_count_as_one():
    both = sta.System(
        lambda q, v, p: v @ v / 2,
        actuation=lambda q, u, p: u.sum() * jnp.array([1.0, 2.0]),
    )
    with pytest.raises(sta.DesignError, match=r"\(1, -0.5\), and no input can reach"):
        sta.shortcut(sta.Transfer(both, [0, 0], [1, 0]), 1.0)


def test_bad_requests():
    for shape in (sta.shapes.quintic, sta.shapes.seventh):
        with pytest.raises(ValueError, match="underactuated.*`shape`"):
            sta.shortcut(pair(), 5, shape=shape)
    with pytest.raises(ValueError, match="`degree` must be at least 2"):
        sta.fastest_shortcut(pair(), degree=1)
    with pytest.raises(ValueError, match="`insensitive_to` names 'spring'"):
        sta.shortcut(pair(), 5, insensitive_to="spring")
    with pytest.raises(sta.DesignError, match="no shortest duration"):
        sta.shortcut(crane_move(force=np.inf))
    assert sta.shortcut(pair(k=0.0), 5.0, throw=False).status == sta.Status.NO_INPUT
    crane = S.crane()
    sticky = sta.System(
        crane.lagrangian,
        lambda q, v, p: jnp.abs(v[1]),
        params=crane.params,
        actuation=crane.actuation,
        num_inputs=1,
    )
    with pytest.raises(sta.DesignError, match="slide one way"):
        sta.shortcut(sta.Transfer(sticky, [0, 0], [1, 0]), 5)
    for driven in ([], [2], [0, 0], [-1]):
        with pytest.raises(ValueError, match="`driven`"):
            S.coupled_pendula(driven=driven)


@pytest.mark.slow
def test_two_inputs_that_push_a_symmetric_pair_alike_count_as_one():
    wells = lambda q, u, p: -2 * u[0] * q - 4 * u[1] * q**3
    pair = sta.System(lambda q, v, p: v @ v / 2 - 1 / (q[1] - q[0]), actuation=wells)
    holding = {"start_input": [0.5, 1], "target_input": [-1.875, 1]}
    split = sta.shortcut(sta.Transfer(pair, [-0.5, 0.5], [-1, 1], **holding), 5.0)
    assert sta.simulate(split).state_error < 1e-5
    assert_allclose(split.input([0, 5.0]), list(holding.values()), atol=1e-12)
