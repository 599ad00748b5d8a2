"""What the equations would miss is refused by name, and the advice works."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest

from mujoco_robots.models import arm
from safeshield import barriers, from_mujoco

pytestmark = pytest.mark.usefixtures("short_flights")

TENDON = '<tendon><fixed name="cable" stiffness="1"><joint joint="j1" coef="1"/></fixed></tendon>'
FLOOR = '<worldbody><geom name="floor" type="plane" size="1 1 1" pos="0 0 {}"/></worldbody>'
BOX = '<worldbody><body name="box" pos="2 0 0"><freejoint name="loose"/><geom size="0.1"/></body></worldbody>'
FIXED_BY_SPEEDS = {
    'friction loss of joint "j0", "j1"': arm("yy", joint='frictionloss="0.1"'),
    "5 coupled joints": arm("zyyxy"),
    '"a0", "a1" has the dyntype filterexact': arm("yy", actuator='position timeconst="0.1" ctrlrange="-1 1"'),
    "the gaintype muscle": arm("y", actuator='muscle lengthrange="-1 1"'),
    "the gaintype pid": arm("y", actuator='pid kp="1"'),
    "has a delay": arm("y", actuator='motor delay="0.01" nsample="5"'),
    'forcerange of actuator "a0"': arm("y", actuator='position kp="9" ctrlrange="-1 1" forcerange="-9 9"'),
    'actuatorfrcrange of joint "j0"': arm("y", joint='actuatorfrcrange="-1 1"', actuator='position kv="1"'),
    '"jet" has the transmission site': arm("y", more='<actuator><motor name="jet" site="tip"/></actuator>'),
}
REFUSED = {
    'tendon "cable"': arm("yy", more=TENDON),
    'tendon "rope"': arm(
        "y",
        more='<worldbody><site name="hook"/></worldbody><tendon><spatial name="rope" range="0 1">'
        '<site site="hook"/><site site="tip"/></spatial></tendon>',
    ),
    'equality constraint "gears"': arm("yy", more='<equality><joint name="gears" joint1="j0"/></equality>'),
    'equality constraint "glue"': arm("yy", more='<equality><weld name="glue" body1="link1"/></equality>'),
    "Fluid forces": arm("y", option='density="1.2"'),
    "density and viscosity": arm("y", option='viscosity="0.1"'),
    'ball joint "j0"': arm("y", joint='type="ball"').replace('range="-2.5 2.5"', ""),
    'joint "j0" is plastic': arm("y", joint='stiffness="1" springyield="0.1"'),
    'mocap body "hand"': arm("y")
    .replace("<worldbody>", '<worldbody><body name="hand" mocap="true">')
    .replace("</worldbody>", "</body></worldbody>"),
    'joint "j0" may sleep': arm("y", more='<option><flag sleep="enable"/></option>').replace(
        'name="link0"', 'name="link0" sleep="allowed"'
    ),
    'contact between the geoms "floor" and': arm("y", more=FLOOR.format(1.2)).replace(
        "0 0 -0.3", "0.1 0 -0.3"
    ),
    "no actuators": arm("y", actuator=""),
    "No actuator moves": arm("y", more='<option><flag actuation="disable"/></option>'),
    "too stiff": arm("y", option='integrator="implicitfast"', joint='damping="1e6"'),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_the_equations_would_miss_is_named(message):
    with pytest.raises(ValueError, match=message):
        from_mujoco(REFUSED[message])


@pytest.mark.parametrize("message", FIXED_BY_SPEEDS)
def test_where_speeds_are_advised_they_work(message):
    with pytest.raises(ValueError, match=f'{message}.*inputs="velocity"'):
        from_mujoco(FIXED_BY_SPEEDS[message])
    system = from_mujoco(FIXED_BY_SPEEDS[message], inputs="velocity").system
    assert tuple(system.dynamics) == system.inputs


@pytest.mark.parametrize("inputs", ["torque", "velocity"])
@pytest.mark.parametrize("name", ["Hopper-v5", "Walker2d-v5", "Ant-v5"])
def test_a_robot_that_walks_is_refused_for_that(name, inputs):
    with pytest.raises(ValueError, match="A robot that walks moves only through its contacts"):
        from_mujoco(gym.make(name), inputs=inputs)


def test_a_callback_is_refused():
    model = mujoco.MjModel.from_xml_string(arm("y"))
    mujoco.set_mjcb_passive(lambda model, data: None)
    try:
        with pytest.raises(ValueError, match="mjcb_passive"):
            from_mujoco(model)
    finally:
        mujoco.set_mjcb_passive(None)


def test_a_force_that_no_refusal_knows_is_caught_by_the_comparison_with_mujoco(monkeypatch):
    monkeypatch.setattr("safeshield.mujoco.selection.dynamic_faults", lambda *_: [])
    with pytest.raises(ValueError, match='joint "j0" differs from mj_forward'):
        from_mujoco(arm("y", option='viscosity="0.1"'))


def test_what_no_actuator_moves_is_left_out_and_cannot_be_constrained():
    robot = from_mujoco(arm("y", more=BOX))
    assert robot.joints == ("j0",)
    with pytest.raises(ValueError, match='"box" moves with the joint "loose", which was left out'):
        robot.position("box")
    with pytest.raises(ValueError, match='"loose" was left out'):
        robot.joint("loose")


def test_joints_brings_in_a_body_that_no_actuator_moves():
    robot = from_mujoco(gym.make("Reacher-v5"), joints=["joint0", "joint1", "target_x", "target_y"])
    assert robot.position("target")[0].subs(robot.joint("target_x"), 0.2) == pytest.approx(0.2)


def test_on_speeds_a_passive_joint_that_carries_the_others_is_refused_unless_listed():
    text = arm("yy", actuator="", more='<actuator><motor joint="j1"/></actuator>')
    with pytest.raises(ValueError, match='"j0" moves with the robot, but has no actuator'):
        from_mujoco(text, inputs="velocity")
    assert len(from_mujoco(text, inputs="velocity", joints=["j0", "j1"]).system.inputs) == 2


def test_a_gripper_is_left_out_on_speeds():
    gripper = '<equality><joint name="fingers" joint1="j1" joint2="j2"/></equality>'
    with pytest.raises(ValueError, match=r'"fingers".*list only the arm in joints'):
        from_mujoco(arm("zyy", more=gripper), inputs="velocity")
    assert len(from_mujoco(arm("zyy", more=gripper), inputs="velocity", joints=["j0"]).system.states) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"joints": ["j0"]}, '"j1" moves with the robot'),
        ({"joints": ["j7"]}, "must be one of 'j0', 'j1'"),
        ({"joints": "j0"}, "list of names"),
        ({"dt": 0.005}, "no whole number of the model's timestep"),
        ({"inputs": "speed"}, "inputs must be one of"),
        ({"noise": 0.1}, "Did you mean 'noise_"),
        ({"input_limits": (-2, 2)}, "clamped to -1 to 1"),
        ({"keyframe": "home"}, "the model has none"),
    ],
)
def test_a_wrong_argument_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        from_mujoco(arm("yy"), **options)


def test_a_wrong_source_is_explained(tmp_path):
    with pytest.raises(FileNotFoundError, match=r'gymnasium.make\("Reacher-v5"\)'):
        from_mujoco("Reacher-v5")
    with pytest.raises(ValueError, match="no MuJoCo env"):
        from_mujoco(gym.make("Pendulum-v1"))
    with pytest.raises(ValueError, match=r"the env steps by 0\.02 s"):
        from_mujoco(gym.make("Reacher-v5"), dt=0.01)
    (tmp_path / "broken.xml").write_text("<mujoco><wheel/></mujoco>")
    with pytest.raises(ValueError, match=r"cannot compile .*broken\.xml"):
        from_mujoco(tmp_path / "broken.xml")


class Pushed(gym.Wrapper):
    def step(self, action):
        self.unwrapped.data.qfrc_applied[0] = 1.0
        return self.env.step(action)


class Randomised(gym.Wrapper):
    def reset(self, **options):
        self.unwrapped.model.dof_damping[:] *= 1.01
        return self.env.reset(**options)


@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (Pushed, "applies forces of its own"),
        (Randomised, "changes the model at a reset"),
        (lambda env: gym.wrappers.TransformAction(env, np.tanh, None), "not its model's ctrl"),
    ],
)
def test_an_env_that_does_more_than_step_its_model_is_refused(wrapper, message):
    env = wrapper(gym.make("InvertedPendulum-v5"))
    with pytest.raises(ValueError, match=message):
        from_mujoco(env)
    assert from_mujoco(env.unwrapped.model).joints == ("slider", "hinge")


def test_constraints_that_allow_a_stop_or_a_contact_are_warned_of(recwarn):
    robot = from_mujoco(arm("y", more=FLOOR.format(1.25)).replace("0 0 0 0 0 -0.3", "0 0 0 0.3 0 0"))
    with pytest.warns(UserWarning, match='"j0" reach its stop'):
        robot.within(robot.joint("j0") <= 0.2)
    with pytest.warns(UserWarning, match='"floor" and "geom1" can touch'):
        robot.within(robot.limits)
    robot.within(barriers.box([robot.joint("j0")], -2, 0.2))
    assert not recwarn


def test_an_input_without_limits_is_warned_of():
    with pytest.warns(UserWarning, match="a0_ctrl has no limit"):
        from_mujoco(arm("y", actuator="motor"))


def test_a_name_in_two_places_is_warned_of():
    robot = from_mujoco(arm("y").replace('"tip"', '"link0"'))
    with pytest.warns(UserWarning, match="is a site and also a body"):
        assert robot.position("link0") == robot.position("link0", kind="site")
    assert robot.position("link0", kind="body") == [0, 0, 1.5]
