"""Each notebook, run in a kernel of its own, and what its text says of the results."""

import nbclient
import nbformat
import pytest

from tests.manual import ROOT

pytestmark = pytest.mark.slow

CLAIMS = {
    "1_your_own_lagrangian": """
assert abs(smooth.input(smooth.duration)[0] - 0.98) < 1e-9
assert abs(heavy.position[len(times) // 4 :].mean() - 1 / 1.1) < 0.01
""",
    "2_robustness_sweep": """
assert 40 < linear.gains[0] < 45 and linear.gains[1] < 1
assert np.allclose(np.abs(off[-1]), [np.radians(6.5), 0.16], rtol=0.01)
assert abs(predicted.mean() / result.mean_energy_error - 1) < 0.01
""",
    "3_tuning_the_single_shot": """
assert after.mean_energy_error < 0.002
assert after.state_error.mean() < before.state_error.mean() / 5
""",
    "4_your_own_controller": """
assert tuned.protocol.kp > 7.9
assert after.state_error.mean() < before.state_error.mean() / 5
""",
    "5_a_robot_arm": """
position, velocity, _ = fastest.reference(times)
depth = jax.vmap(lambda q: depth_in_the_ball(q, None, None))(position).max(axis=0)
assert -1e-2 < depth.max() < 1e-6
assert 0.999 < np.abs(fastest.input(times) / given.max_input).max() <= 1
assert loaded.state_error[0] < 1e-5
assert np.median(velocity[:, 0]) > 2.99
assert 0.01 < np.linalg.norm(miss[20]) < 0.03
""",
    "6_a_crane": """
assert abs(careful.duration - smooth.duration - 0.8) < 0.05
for design, power in ((smooth, 1), (careful, 2)):
    # These two ropes are off by 5 and 15 mm.
    near, far = residual_swing(design, 0.0)[20:22]
    assert abs(np.log(far / near) / np.log(3) - power) < 0.1
assert residual_swing(tracked, 3.0).max() < 0.1 < 1 < residual_swing(careful, 3.0).min()
""",
    "7_an_atom_in_a_tweezer": """
ramp, plain, shaped = (x.get_ydata() for x in heating.lines)
assert np.all(ramp > 10 * plain)
assert np.all((0.3 < shaped / plain) & (shaped / plain < 0.78))
for line in survival.lines[1:]:
    assert line.get_ydata()[0] < 90 and line.get_ydata()[-1] > 99
""",
    "8_a_real_crane": """
assert miss(ideal_table) > 100 > 1e-2 > miss(table)
assert np.abs(table.inputs).max() <= 25
assert after.ok.all() and np.median(swing(after)) < np.median(swing(before)) / 5
assert np.median(off(after)) < np.median(off(before)) / 5
assert len(rows) == tracked.num_samples + 1
""",
}


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/notebooks/*.ipynb")), ids=lambda x: x.stem
)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    assert "pip install" in notebook.cells[0].source
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    assert any(
        "image/png" in x.get("data", {})
        for cell in notebook.cells
        for x in cell.get("outputs", ())
    )
