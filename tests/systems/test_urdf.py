import codecs
import pickle
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import jaxsta as sta
from tests.systems import trees

ARM = (Path(__file__).parents[1] / "files" / "arm.urdf").read_text("utf-8")
Q = np.array([0.3, -0.4, 0.9])


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        data = text.encode() if isinstance(text, str) else text
        (tmp_path / "robot.urdf").write_bytes(data)
        return sta.load_urdf(tmp_path / "robot.urdf", **options)

    return load


def edited(*pairs):
    text = ARM
    for old, new in zip(pairs[::2], pairs[1::2]):
        assert old in text
        text = text.replace(old, new)
    return text


def with_more(elements):
    return edited("</robot>", elements + "</robot>")


def joint(name, parent, child, kind="fixed", more=""):
    ends = f'<parent link="{parent}"/><child link="{child}"/>'
    return f'<joint name="{name}" type="{kind}">{ends}{more}</joint>'


@pytest.mark.slow
@pytest.mark.parametrize(
    "parents, kinds, locked",
    [
        ([-1, 0, 1, 1, 3, 0], "rcrfpr", {2: -0.7}),
        ([-1, 0, 1, 1, 3, 3, 0, -1, 7], "rcrfprprr", {4: 0.4, 2: -0.7}),
        ([-1, 0, 1, 1, 0, 4, 4], "prrrcrp", {}),
    ],
)
def test_a_tree_agrees_with_lagranges_equations(parents, kinds, locked, load):
    names = {"r": "revolute", "p": "prismatic", "c": "continuous", "f": "fixed"}
    parts = trees.random_parts(len(parents), parents, map(names.get, kinds))
    gravity = [1.0, -2.0, -9.0]
    true = trees.Reference(parts, gravity, locked, payload=0.7)
    locks = {f"joint{i}": x for i, x in locked.items()}
    robot = load(trees.as_urdf(parts), gravity=gravity, locked=locks)
    assert robot.joint_names == tuple(f"joint{i}" for i in true.free)

    own = robot.system
    system = sta.System(
        own.lagrangian, own.rayleigh, params=own.params | {"payload": 0.7}
    )
    q, v, a = np.random.default_rng(0).normal(size=(3, len(true.free)))
    u, (mass, potential) = true.inverse_dynamics(q, v, a), true.mass_and_potential(q)
    assert_allclose(system.inverse_dynamics(q, v, a), u, rtol=1e-11)
    assert_allclose(system.acceleration(q, v, u), a, rtol=1e-10)
    assert_allclose(system.mass_matrix(q), mass, atol=1e-11)
    assert_allclose(system.energy(q, v), v @ mass @ v / 2 + potential, rtol=1e-11)
    assert_allclose(
        robot.position("link4", [q, q])[1], true.frames(q)[4][1], atol=1e-12
    )

    # The simulator unrolls the same recursions into scalars.
    run = sta.simulate(sta.shortcut(sta.Transfer(system, q, q + 0.2), 0.5), times=5)
    assert run.state_error < 1e-6
    halfway = true.inverse_dynamics(q + 0.1, 0.75 + 0 * q, 0 * q)
    assert_allclose(run.input[2], halfway, rtol=1e-10)


def test_the_file_gives_the_limits_and_the_parameters(load):
    robot = load(ARM)
    assert robot.joint_names == ("waist", "shoulder", "wrist")
    assert_array_equal(robot.limits.min_input, [-20, -15, -2])
    assert_array_equal(robot.limits.max_velocity, [2, 3, 6])
    assert_array_equal(robot.limits.min_position, [-3, -2, -np.inf])
    assert_array_equal(robot.limits.max_position, [3, 1, np.inf])
    assert_array_equal(robot.system.params["mass"], [3, 2, 0.3])
    assert robot.system.input_labels[0] == "waist [N m]" and "tip" in repr(robot)
    assert_allclose(
        robot.position("tip", [np.pi / 2, 0, 1]), [0, 0.45, 0.3], atol=1e-15
    )

    forces = lambda x: x.system.inverse_dynamics(Q, [1, -2, 3], 0)
    rubbing = pickle.loads(pickle.dumps(robot))
    smooth = load(ARM, dry_friction=False)
    assert_allclose(forces(rubbing) - forces(smooth), [0.4, -0.3, 0], atol=1e-14)


def test_limits_of_zero_are_none_once_the_motors_are_known(load):
    text = edited('effort="20"', 'effort="0"', '"-3" upper="3"', '"0" upper="0"')
    with pytest.warns(UserWarning, match="effort of waist; position of waist"):
        robot = load(text, passive=[])
    assert_array_equal(robot.limits.max_input, [np.inf, 15, 2])
    assert_array_equal(robot.limits.min_position, [-np.inf, -2, -np.inf])
    assert "not given" in repr(robot)


def test_a_passive_joint_has_no_input(load):
    whole, robot = (
        load(ARM),
        load(edited('effort="15"', 'effort="0"'), passive=["shoulder"]),
    )
    assert robot.system.input_labels == ("waist [N m]", "wrist [N m]")
    assert_array_equal(robot.limits.max_input, [20, 2])
    assert_allclose(
        robot.system.acceleration(Q, Q, [1, 2]),
        whole.system.acceleration(Q, Q, [1, 0, 2]),
    )


def of_version(version, *pairs):
    return edited("<robot ", f'<robot version="{version}" ', *pairs)


def test_quaternions_turn_as_scipys_do(load):
    rpy = [0.3, -1.1, 2.0]
    words = lambda x: " ".join(map(str, x))
    quaternion = 3 * Rotation.from_euler("xyz", rpy).as_quat()
    both = (
        load(of_version("1.1", 'rpy="0 0.1 0"', turn, '"0 0 0.3"', f'"0 0 0.3" {turn}'))
        for turn in (f'rpy="{words(rpy)}"', f'quat_xyzw="{words(quaternion)}"')
    )
    assert_allclose(*(x.system.inverse_dynamics(Q, Q, Q) for x in both), rtol=1e-12)


@pytest.mark.parametrize("declared", ["", 'xmlns:drake="http://drake.mit.edu" '])
def test_later_limits_and_drakes_are_used(declared, load):
    rotor = '<drake:rotor_inertia value="1e-4"/><drake:gear_ratio value="50"/>'
    text = of_version(
        "1.2",
        *("<robot ", f"<robot {declared}"),
        *('effort="20"', 'acceleration="5" deceleration="4" jerk="70"'),
        *('effort="2"', 'effort="2" drake:acceleration="9"'),
        *(
            'upper="1"/>',
            'upper="1"/><safety_controller soft_lower_limit="-1" k_velocity="9"/>',
        ),
        "</robot>",
        f'<transmission><joint name="waist"/><actuator>{rotor}</actuator></transmission></robot>',
    )
    plain, robot = load(ARM).system, load(text)
    assert_array_equal(robot.limits.max_input, [np.inf, 15, 2])
    assert_array_equal(robot.limits.max_acceleration, [4, np.inf, 9])
    assert_array_equal(robot.limits.max_jerk, [70, np.inf, np.inf])
    assert_array_equal(robot.limits.min_position, [-3, -1, -np.inf])
    rotors, own = np.diag([0.25, 0, 0]), robot.system
    assert_allclose(own.mass_matrix(Q), plain.mass_matrix(Q) + rotors)
    assert_allclose(
        own.inverse_dynamics(Q, Q, Q), plain.inverse_dynamics(Q, Q, Q) + rotors @ Q
    )
    assert_allclose(own.energy(Q, Q), plain.energy(Q, Q) + Q @ rotors @ Q / 2)


def test_a_chain_of_a_thousand_joints_with_mimics_of_mimics(load):
    step, names = '<origin xyz="0.001 0 0"/><axis xyz="0 0 1"/>', ["tip", *range(996)]
    more = lambda i: f'{step}<mimic joint="j{i - 1}" offset="0.001"/>' if i else step
    chain = (
        f'<link name="{child}"/>' + joint(f"j{i}", parent, child, "prismatic", more(i))
        for i, (parent, child) in enumerate(zip(names, names[1:]))
    )
    robot = load(with_more("".join(chain)), locked={"j0": 0.5})
    height = 0.3 + np.sum(0.5 + 0.001 * np.arange(996))
    assert_allclose(robot.position("995", 0.0), [0.45 + 0.996, 0, height], atol=1e-10)


def test_names_are_never_formulas(load):
    robot = load(edited('"waist"', '"${prefix}a_${n}"', '"wrist"', '"$x$"'))
    rest = sta.Transfer(robot.system, Q, Q)
    run = sta.Trajectory(
        np.arange(2), *np.zeros((3, 2, 3)), *[None] * 4, SimpleNamespace(transfer=rest)
    )
    axes = sta.plot.inputs(run)
    axes[0].figure.canvas.draw()
    assert axes[2].get_ylabel() == r"\$x\$ [N m]"
    plt.close("all")


@pytest.mark.slow
def test_nor_are_they_in_a_spread_or_among_the_errors_that_matter(load):
    system = load(edited('"wrist"', '"$x$"'), dry_friction=False).system
    rest = sta.InputTable(sta.Transfer(system, Q, Q), [0, 0.01], np.zeros((1, 3)))
    errors = sta.Ensemble(sta.Gaussian(1e-3), size=8)
    summary = sta.sweep(rest, errors, times=3, summary_only=True)
    assert sta.plot.spread(summary)[2].get_ylabel() == r"\$x\$ [rad]"
    found = sta.importance(rest, errors, sta.Final(lambda q, v, u, p: q[2]))
    first = sta.plot.importance(found).get_yticklabels()[0]
    assert first.get_text() == r"initial error in \$x\$"
    plt.close("all")


def test_a_mimic_is_locked_with_its_leader(load):
    mimic = '<mimic joint="wrist" multiplier="2" offset="0.1"/>'
    text = edited('"flange" type="fixed">', f'"flange" type="prismatic">{mimic}')
    robot = load(text, locked={"wrist": 0.2})
    assert_allclose(robot.position("tip", [0, 0]), [0.95, 0, 0.3], atol=1e-15)


VARIANTS = {
    "mark": codecs.BOM_UTF8 + ARM.encode(),
    "crlf": ARM.replace("\n", "\r\n"),
    "latin-1": edited("utf-8", "ISO-8859-1").encode("latin-1"),
    "utf-16": ARM.encode("utf-16"),
    "blank lines first": "\n\n" + ARM,
    "spacing": edited('"0 0 0.3"', '" 0\t+0.\n 3E-1 "', '"20"', '" 20 "'),
    "rounding on a point": edited(
        '<link name="tip"/>',
        '<link name="tip"><inertial><mass value="1e-30"/>'
        '<inertia ixx="0" iyy="0" izz="0" ixz="1e-50"/></inertial></link>',
    ),
    "long axis": edited('"0 1 0"', '"0 5 0"'),
    "namespace": edited('<robot name="arm"', '<robot xmlns="urn:urdf"'),
    "doctype": edited("<robot ", '<!DOCTYPE robot SYSTEM "absent.dtd"><robot '),
    "unknown tags": with_more(
        '<!-- <xacro:old/> --><gazebo><sensor:camera a="${b}"/></gazebo>'
        '<transmission><joint name="waist"/></transmission>'
    ),
    "makers' additions": edited(
        *('damping="0.2"', 'damping="0.2" D="1" K="7000" spring_stiffness="0"'),
        *('type="fixed"', 'type="fixed" dont_collapse="true"'),
        *(
            'name="tip"/>',
            'name="tip"><origin xyz="0 0 0"/><contact><damping/></contact></link>',
        ),
    ),
    "a link on the base": with_more('<link name="z"/>' + joint("z", "base", "z")),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(name, load):
    plain, other = load(ARM), load(VARIANTS[name])
    assert repr(other) == repr(plain)
    assert_array_equal(other.system.mass_matrix(Q), plain.system.mass_matrix(Q))


_NO_HAND = re.sub(r'(?s)<link name="hand">.*?</link>', '<link name="hand"/>', ARM)
_NO_COLUMN = re.sub(r'(?s)<link name="column">.*?</link>', '<link name="column"/>', ARM)
_MIMIC = '"continuous"><mimic joint="waist"/>'
_ENTITY = '<!DOCTYPE robot [<!ENTITY m SYSTEM "mass.txt">]><robot '
REFUSED = {
    "'wrist' is floating.*locked=": edited("continuous", "floating"),
    "'wrist' is planar.*locked=": edited("continuous", "planar"),
    "'wrist' is a mimic of 'waist'.*locked=.'waist'": edited('"continuous">', _MIMIC),
    "mimic of 'wrist', in a circle": edited(
        '"continuous">', _MIMIC.replace("waist", "wrist")
    ),
    "`version` '2.0'": of_version("2.0"),
    "`version` '1'": of_version("1"),
    "`acceleration`.*'waist'.*version=.1.2": edited(
        'effort="20"', 'effort="20" acceleration="1"'
    ),
    "`quat_xyzw`.*version=.1.1": edited('rpy="0 0.1 0"', 'quat_xyzw="0 0 1 1"'),
    "beside an `rpy`": of_version(
        "1.1", 'rpy="0 0.1 0"', 'rpy="0 0 0" quat_xyzw="0 0 1 1"'
    ),
    "'waist' needs both `lower`": of_version("1.2", 'lower="-3"', ""),
    "'shoulder': an `effort` of 0.*passive": edited('effort="15"', 'effort="0"'),
    "'wrist': no `effort`, and no <transmission>": edited(
        *('<limit effort="2" velocity="6"/>', "", "</robot>"),
        '<ros2_control><joint name="waist"><command_interface/></joint></ros2_control></robot>',
    ),
    "'waist' has no room": edited('"-3" upper="3"', '"0" upper="0"'),
    "'shoulder'.*`Origin`.*Is `origin` meant": edited(
        '<origin xyz="0 0 0.3"', '<Origin xyz="0"'
    ),
    "<origin> of joint 'shoulder'.*`XYZ`": edited('xyz="0 0 0.3"', 'XYZ="0 0 0.3"'),
    "<limit> of joint 'wrist'.*`damping`.*<dynamics>": edited(
        'effort="2"', 'damping="2"'
    ),
    "joint 'wrist'.*`effort`.*<limit>": edited(
        '"continuous"', '"continuous" effort="1"'
    ),
    "link 'tip'.*`mass`.*<inertial>": edited(
        'name="tip"/>', 'name="tip"><mass value="1"/></link>'
    ),
    "link 'tip'.*`inertail`": edited('name="tip"/>', 'name="tip"><inertail/></link>'),
    "<visual> of link 'column'.*`inertial`": edited(
        "<geometry>", "<inertial/><geometry>"
    ),
    "<inertia> of link 'column'.*`izy`": edited('iyz="0.001"', 'izy="0.001"'),
    "`stiffness`, which is not read": edited('damping="0.2"', 'stiffness="3"'),
    "has the text '0 1 0'": edited('<axis xyz="0 1 0"/>', "<axis>0 1 0</axis>"),
    "<drake:joint> on line": with_more('<drake:joint name="ball"/>'),
    "'wrist' has the type 'ball'": edited("continuous", "ball"),
    "'tie' both lead to link 'tip'.*closed loop": with_more(
        joint("tie", "base", "tip")
    ),
    "closed loop through": with_more(joint("tie", "tip", "base")),
    "'spare' are not connected": with_more('<link name="spare"/>'),
    "'flange' names the link 'top'": edited('child link="tip"', 'child link="top"'),
    "'wrist' .line 43. has no parent": edited('<parent link="boom"/>', ""),
    "Two links are named 'tip'": with_more('<link name="tip"/>'),
    "unexpanded xacro": with_more("<xacro:gripper/>"),
    "link 'column'.*unexpanded xacro": edited('value="3"', 'value="${m}"'),
    "'wrist' moves no mass.*'hand'": _NO_HAND,
    "joints 'waist' and 'shoulder'": _NO_COLUMN.replace('"0 1 0"', '"0 0 1"'),
    "'column' has an impossible mass": edited('value="3"', 'value="-3"'),
    "'column' has an impossible mass matrix": edited('iyz="0.001"', 'iyz="1"'),
    "link 'column'.*no `izz`": edited('izz="0.01"', ""),
    "`xyz` in the <origin> of joint 'shoulder'": edited('"0 0 0.3"', '"0 0 0,3"'),
    "`value` in the <mass> of link 'boom'": edited('value="2"', 'value="nan"'),
    "<axis> of joint 'shoulder'": edited('"0 1 0"', '"0 0 0"'),
    "`damping`.*'wrist' must not be negative": edited('"0.2"', '"-0.2"'),
    "'shoulder' has no room": edited('lower="-2"', 'lower="2"'),
    "not well-formed XML .line": ARM[:900],
    "not well-formed XML": "",
    "line 2.*save it in the encoding": ARM.encode("latin-1"),
    "line 1.*encoding that its first line declares": edited("utf-8", "utf-16"),
    "root must be <robot>": "<sdf/>",
    "entity": edited("<robot ", _ENTITY),
    "limit of 8 MB": ARM + " " * 8_000_000,
    "1004 joints, over the limit": with_more(joint("j", "a", "b") * 1000),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_file_is_refused_with_its_cause(message, load):
    with pytest.raises(ValueError, match=message):
        load(REFUSED[message])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"locked": {"elbow": 0}}, "`locked` names 'elbow'.*'waist'"),
        ({"locked": ["wrist"]}, "`locked` must map"),
        ({"locked": {"wrist": np.nan}}, "`locked` must give joint 'wrist'"),
        ({"locked": dict.fromkeys(("waist", "shoulder", "wrist"), 0)}, "0 joints"),
        ({"passive": ["flange"]}, "`passive` names 'flange'.*'waist'"),
        ({"passive": ["waist", "shoulder", "wrist"]}, "`passive` names every joint"),
        ({"tool": "toe"}, "`tool` must name a link.*'tip'"),
        ({"tool": "base"}, "`tool` must be a link that moves"),
        ({"gravity": 9.81}, "`gravity` must be 3"),
    ],
)
def test_a_bad_argument_is_refused(options, message, load):
    with pytest.raises((ValueError, TypeError), match=message):
        load(ARM, **options)


def test_without_the_extra_it_says_what_to_install(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "lxml", None)
    with pytest.raises(ImportError, match=r"jaxsta\[urdf\]"):
        load(ARM)
