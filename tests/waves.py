"""Sines that are clipped at each member's own times, and where they take a free mass."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import simpson

import jaxsta as sta

DURATION = 2.0


class Waves(sta.AbstractFeedback):
    """The position gives each input's amplitude, and the velocity its phase."""

    protocol: sta.AbstractProtocol
    rate: jax.Array
    gain: jax.Array

    def sample_times(self):
        return jnp.zeros(1)

    def initial_state(self):
        return jnp.zeros((2, 2))

    def update(self, state, t, q, v):
        return jnp.stack([q, v])

    def command(self, state, t, segment):
        return self.gain * state[0] * jnp.sin(self.rate * t + state[1])


class WavesThatEnd(Waves):
    def switches(self, state):
        return state[0, :1]

    def command(self, state, t, segment):
        return super().command(state, t, segment) * (segment < state[0, 0])


def clipped_waves(low, high, rate=3.0, mass=1.0, kind=Waves, size=120):
    """Many amplitudes are within a hair of 1, where a peak barely passes a limit."""
    system = sta.System(lambda q, v, p: p["m"] * v @ v / 2, params={"m": mass})
    limits = sta.Limits(max_input=mass * np.array(high), min_input=mass * np.array(low))
    rest = sta.InputTable(
        sta.Transfer(system, [0, 0], [0, 0], limits), [0, DURATION], [[0, 0]]
    )
    generator = np.random.default_rng(0)
    q = 1 + generator.normal(size=(size, 2)) * 10 ** generator.uniform(
        -5, -0.5, (size, 2)
    )
    v = generator.uniform(-3, 3, (size, 2))
    t = np.linspace(0, DURATION if kind is Waves else q[:, 0], 100_001).T.reshape(
        -1, 1, 100_001
    )
    wave = q[..., None] * np.sin(rate * t + v[..., None])
    a = np.clip(wave, *(np.reshape(x, (-1, 1)) for x in (low, high)))
    t = np.broadcast_to(t, a.shape)
    moved = q + DURATION * v + simpson((DURATION - t) * a, x=t)
    protocol = kind(rest, jnp.array(rate), jnp.array(mass))
    return protocol, sta.Ensemble(q, v), np.hstack([moved, v + simpson(a, x=t)])
