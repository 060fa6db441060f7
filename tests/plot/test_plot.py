import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import jaxsta as sta
from tests import paper


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_time_series_have_units_and_limits(seventh):
    axes = sta.plot.inputs(seventh)
    assert [axis.get_ylabel() for axis in axes] == ["τ [N m]", "f [N]"]
    assert [line.get_ydata()[0] for line in axes[1].lines[1:]] == [-150, 150]
    assert (
        sta.plot.trajectory(seventh, quantity="velocity")[0].get_ylabel()
        == "dθ/dt [rad/s]"
    )
    with pytest.raises(ValueError, match="`ax`"):
        sta.plot.trajectory(seventh, plt.gca())


def test_the_error_map_is_the_right_way_round(seventh):
    result = sta.sweep(
        seventh, sta.Ensemble(sta.grid(-paper.REACH, paper.REACH, [5, 3]))
    )
    axis = sta.plot.error_map(result)
    assert axis.get_xlabel() == "initial error in θ [rad]"
    assert_allclose(axis.collections[0].get_array()[0, -1], 8.39774, atol=1e-4)
    assert_allclose(
        sta.plot.final_states(result).collections[0].get_offsets(),
        result.final_position,
    )


def test_animation(seventh, tmp_path):
    animation = sta.plot.animate(seventh, paper.grid(5), frames=4)
    animation.save(tmp_path / "move.gif")
    with Image.open(tmp_path / "move.gif") as image:
        assert image.n_frames == 4
        image.seek(3)
        red, green, _ = np.moveaxis(np.asarray(image.convert("RGB"), int), -1, 0)
        assert np.sum(red - green > 60) > 50  # The cloud.
    assert "data:image/gif" in animation._repr_html_()


def test_a_users_text_is_escaped():
    sizes = np.ones(2), np.eye(2), np.ones(2), np.array(True)
    page = sta.Sensitivity(np.eye(2), {"<script>": np.ones(2)}, *sizes)._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page
