"""A base for the tests' own controllers."""

import jax.numpy as jnp

import jaxsta as sta


class MeasuresOnce(sta.AbstractFeedback):
    """It keeps the one position that it measures at the start."""

    protocol: sta.AbstractProtocol

    def sample_times(self):
        return jnp.zeros(1)

    def initial_state(self):
        return jnp.zeros(1)

    def update(self, state, t, q, v):
        return q
