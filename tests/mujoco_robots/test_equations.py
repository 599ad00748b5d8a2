"""The equations and positions, against MuJoCo's own."""

import subprocess
import sys

import mujoco
import numpy as np
import pytest
import sympy as sp

from mujoco_robots.models import URDF, arm, random_tree
from safeshield import from_mujoco

pytestmark = pytest.mark.usefixtures("short_flights")


def assert_moves_as_in_mujoco(model, robot):
    system, data, rng = robot.system, mujoco.MjData(model), np.random.default_rng(0)
    rates = sp.lambdify([system.states, system.inputs], list(system.dynamics), cse=True, docstring_limit=0)
    joints = [model.joint(name).id for name in robot.joints]
    for _ in range(20):
        data.qpos[:], data.qvel[:] = rng.uniform(-1.9, 1.9, model.nq), rng.uniform(-5, 5, model.nv)
        inputs = rng.uniform(*system.input_limits)
        (data.ctrl if model.nu else data.qfrc_applied)[:] = inputs
        mujoco.mj_forward(model, data)
        ours = rates([*data.qpos[joints], *data.qvel[joints]], inputs)
        np.testing.assert_allclose(ours, [*data.qvel[joints], *data.qacc[joints]], rtol=0, atol=1e-9)


def assert_is_placed_as_in_mujoco(model, robot):
    data, rng = mujoco.MjData(model), np.random.default_rng(0)
    named = [(data.site, model.nsite), (data.body, model.nbody), (data.geom, model.ngeom)]
    things = [find(i) for find, count in named for i in range(count) if find(i).name]
    joints = [robot.joint(model.joint(j).name) for j in range(model.njnt)]
    places = sp.lambdify([joints], [robot.position(thing.name) for thing in things], docstring_limit=0)
    for _ in range(5):
        data.qpos[:] = rng.uniform(-3, 3, model.nq)
        mujoco.mj_kinematics(model, data)
        np.testing.assert_allclose(places(data.qpos), [thing.xpos for thing in things], rtol=0, atol=1e-9)


@pytest.mark.parametrize("seed", range(9))
def test_random_trees_accelerate_as_in_mj_forward(seed):
    model = random_tree(seed, joints=1 + seed % 3 + (seed == 8))
    assert_moves_as_in_mujoco(model, from_mujoco(model, dt=0.01))


@pytest.mark.parametrize("seed", range(6))
def test_sites_bodies_and_geoms_of_random_trees_are_placed_as_in_mj_kinematics(seed):
    model = random_tree(seed, joints=2 + seed)
    assert_is_placed_as_in_mujoco(model, from_mujoco(model, inputs="velocity"))


@pytest.mark.parametrize("tilt", [0, 1e-15, 1e-12, 1e-8, 4e-6])
def test_axes_that_are_parallel_opposed_or_nearly_so_keep_the_precision(tilt):
    model = mujoco.MjModel.from_xml_string(arm("zyyyx"))
    model.jnt_axis[2:4] = [[tilt, -np.sqrt(1 - tilt**2), 0], [0, 1, 0]]
    assert_is_placed_as_in_mujoco(model, from_mujoco(model, inputs="velocity"))


def test_parallel_hinges_add_their_angles_as_in_a_textbook():
    robot = from_mujoco(arm("yy"), inputs="velocity")
    a, b = robot.system.states
    assert robot.position("tip")[0].evalf(9) == (-0.3 * sp.sin(a) - 0.3 * sp.sin(a + b)).evalf(9)


@pytest.mark.parametrize(
    "flags", ["GRAVITY", "SPRING", "DAMPER", "SPRING DAMPER", "CLAMPCTRL", "ACTUATION", "EULERDAMP"]
)
def test_disable_flags_are_followed(flags):
    model = random_tree(4, joints=2)
    model.body_gravcomp[:], model.jnt_actgravcomp[:] = 0.5, [True, False]
    mujoco.mj_setConst(model, mujoco.MjData(model))
    for flag in flags.split():
        model.opt.disableflags |= int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag}"))
    assert_moves_as_in_mujoco(model, from_mujoco(model, joints=["j1", "j0"]))


@pytest.mark.parametrize(
    "parts",
    [
        {"joint": 'stiffness="1 0.5 2" springref="0.3" damping="0.1 0.2 0.03"'},
        {"actuator": 'motor ctrlrange="-1 1" gear="-3" damping="0.1 0.02 0.01" armature="0.01"'},
        {"actuator": 'damper kv="2" ctrlrange="0 1" gear="2"'},
        {"actuator": 'general ctrlrange="-1 1" gaintype="affine" gainprm="2 1 0.1" biasprm="5 5 5"'},
        {"actuator": 'general ctrlrange="-1 1" biastype="affine" gainprm="2 9 9" biasprm="1 -2 -0.1"'},
        {"actuator": 'position kp="2" ctrlrange="-1 1" forcerange="-7 7"'},  # 2·(1 + 2.5) is just within
        {"more": '<actuator><motor joint="j0" ctrlrange="0 2"/></actuator>'},
        {
            "option": 'actuatorgroupdisable="2"',
            "more": '<actuator><position joint="j0" kp="9" group="2" ctrlrange="0 2"/></actuator>',
        },
        {"joint": 'frictionloss="1"', "more": '<option><flag frictionloss="disable"/></option>'},
        {"more": '<equality><joint joint1="j0" joint2="j1" active="false"/></equality>'},
    ],
    ids=lambda parts: " ".join(parts.values())[:50],
)
def test_each_force_that_is_taken_agrees_with_mj_forward(parts):
    model = mujoco.MjModel.from_xml_string(arm("xy", **parts))
    assert_moves_as_in_mujoco(model, from_mujoco(model))


@pytest.mark.parametrize(
    ("parts", "limits"),
    [
        ({"actuator": 'motor ctrlrange="-3 3" gear="-10" forcerange="-1 2"'}, (-1, 2)),
        ({"actuator": 'general ctrlrange="-3 3" gainprm="-4" forcerange="-1 20"'}, (-3, 0.25)),
        ({"actuator": 'motor gear="-10"', "joint": 'actuatorfrcrange="-5 20"'}, (-2, 0.5)),
    ],
)
def test_a_clamp_of_a_motors_force_becomes_its_input_limits(parts, limits):
    model = mujoco.MjModel.from_xml_string(arm("y", **parts))
    robot = from_mujoco(model)
    assert np.ravel(robot.system.input_limits) == pytest.approx(limits)
    assert_moves_as_in_mujoco(model, robot)


def test_a_urdf_takes_forces_within_its_efforts(tmp_path):
    (path := tmp_path / "arm.urdf").write_text(URDF)
    robot, model = from_mujoco(path, dt=0.02), mujoco.MjModel.from_xml_path(str(path))
    assert np.array(robot.system.input_limits).tolist() == [[-30, -50], [30, 50]]
    assert_moves_as_in_mujoco(model, robot)
    assert_is_placed_as_in_mujoco(model, robot)


def test_limits_end_where_a_stop_begins_to_act():
    robot = from_mujoco(arm("y", joint='margin="0.1"'))
    assert [limit.name for limit in robot.limits] == ["j0 >= -2.4", "j0 <= 2.4"]


def test_the_start_is_about_qpos0_or_a_keyframe_and_never_beyond_a_stop():
    keys = '<keyframe><key name="far" qpos="9"/><key name="home" qpos="1"/></keyframe>'
    assert from_mujoco(arm("y", joint='ref="0.5"', more=keys)).system.start.center.tolist() == [0.5, 0]
    assert from_mujoco(arm("y", more=keys), keyframe="home").system.start.center.tolist() == [1, 0]
    assert from_mujoco(arm("y", joint='ref="3"', more=keys)).system.start.center.tolist() == [1, 0]


def test_names_that_are_missing_or_clash_give_distinct_symbols():
    text = arm("yy").replace('"j0"', '"left/j 1"').replace('"j1"', '"left_j_1"').replace(' name="a0"', "")
    robot = from_mujoco(text)
    assert robot.joint("left/j 1") != robot.joint("left_j_1")
    assert str(robot.system.inputs) == "(actuator0_ctrl, a1_ctrl)"


def test_importing_safeshield_loads_no_mujoco():
    program = "import sys, safeshield; safeshield.from_mujoco; assert 'mujoco' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
