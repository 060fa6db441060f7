import math

import numpy as np

from jaxsta._numerics import steps_for


def test_a_step_count_is_the_least_on_its_ladder_that_suffices():
    generator = np.random.default_rng(0)
    for radians, per_step in 10 ** generator.uniform(-3, 3, (300, 2)):
        least, growth = int(generator.integers(1, 100)), int(generator.choice([2, 4]))
        ladder = (least * growth**k for k in range(99))
        expected = next(x for x in ladder if x * per_step >= radians)
        assert steps_for(radians, per_step, least=least, growth=growth) == expected
        assert steps_for(radians, per_step, most=50) == min(
            math.ceil(radians / per_step), 50
        )
    assert [steps_for(x, 1, least=3) for x in (0, math.nan, math.inf)] == [3] * 3
