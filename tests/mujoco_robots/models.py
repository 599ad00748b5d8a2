"""MuJoCo models for the tests."""

import mujoco
import numpy as np


def _text(values):
    return " ".join(map(repr, np.ravel(values).tolist()))


def random_tree(seed, joints, *, branching=True, driven=True):
    """Hinges and slides in offset and turned frames, with all that the equations take."""
    rng = np.random.default_rng(seed)

    def numbers(count, low=-0.3, high=0.3):
        return _text(rng.uniform(low, high, count))

    def frame():
        return f'pos="{numbers(3)}" quat="{numbers(4, -1, 1)}"'

    contents, children, actuators = [], {-1: []}, []
    while len(actuators) < joints:
        body = len(contents)
        children[int(rng.integers(body)) if branching and body and rng.random() < 0.3 else body - 1].append(
            body
        )
        children[body] = []
        parts = [
            f'<inertial {frame()} mass="{numbers(1, 0.5, 2)}" diaginertia="{numbers(3, 0.02, 0.035)}"/>',
            f'<site name="site{body}" {frame()}/>',
            f'<geom name="geom{body}" {frame()} size="0.02" contype="0"/>',
        ]
        for _ in range(min(rng.choice([0, 1, 1, 1, 2]) if body else 1, joints - len(actuators))):
            name = f"j{len(actuators)}"
            joint_type = rng.choice(["hinge", "hinge", "slide"]) if branching else "hinge"
            parts.append(
                f'<joint name="{name}" type="{joint_type}" '
                f'pos="{numbers(3)}" axis="{numbers(3)}" ref="{numbers(1)}" range="-2 2" '
                f'springref="{numbers(1)}" stiffness="{numbers(1, 0, 2)}" damping="{numbers(1, 0, 0.5)}" '
                f'armature="{numbers(1, 0, 0.1)}" actuatorgravcomp="{rng.choice(["true", "false"])}"/>'
            )
            kind = rng.choice(["motor", 'position kp="3" kv="0.2"', 'velocity kv="0.5"'])
            actuators.append(f'<{kind} joint="{name}" gear="{numbers(1, 1, 3)}" ctrlrange="-2 3"/>')
        contents.append(
            f'<body name="body{body}" {frame()} gravcomp="{rng.choice([0, 0.6])}">{"".join(parts)}'
        )

    def nested(body):
        return "".join(f"{contents[child]}{nested(child)}</body>" for child in children[body])

    order = rng.permutation(joints)
    return mujoco.MjModel.from_xml_string(f"""
        <mujoco>
          <compiler angle="radian"/>
          <option gravity="{numbers(2, -1, 1)} -9.81"/>
          <worldbody>{nested(-1)}</worldbody>
          <actuator>{"".join(actuators[i] for i in order) if driven else ""}</actuator>
        </mujoco>""")


def arm(axes, *, option='integrator="RK4"', joint="", actuator='motor ctrlrange="-1 1" gear="20"', more=""):
    """The text of an arm of 0.3 m links that hangs from the world, with a hinge about each of the `axes`."""
    bodies = '<site name="tip" pos="0 0 -0.3"/>'
    for i, axis in reversed(list(enumerate(axes))):
        bodies = f"""
            <body name="link{i}" pos="0 0 {-0.3 if i else 1.5}">
              <joint name="j{i}" axis="{_text(np.eye(3)["xyz".index(axis)])}" range="-2.5 2.5" {joint}/>
              <geom type="capsule" fromto="0 0 0 0 0 -0.3" size="0.03" contype="0"/>{bodies}
            </body>"""
    motors = "".join(f'<{actuator} name="a{i}" joint="j{i}"/>' for i in range(len(axes))) if actuator else ""
    return f"""
        <mujoco>
          <compiler angle="radian"/>
          <default><joint armature="0.05" damping="0.1"/></default>
          <option {option}/>
          <worldbody>{bodies}</worldbody>
          <actuator>{motors}</actuator>{more}
        </mujoco>"""


URDF = """
<robot name="crane">
  <link name="base"/>
  <link name="boom">
    <inertial>
      <origin xyz="0.2 0.01 0" rpy="0.1 0.2 0.3"/><mass value="2"/>
      <inertia ixx="0.03" iyy="0.04" izz="0.05" ixy="0.001" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <link name="hook">
    <inertial><mass value="1"/><inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial>
  </link>
  <joint name="swing" type="revolute">
    <parent link="base"/><child link="boom"/><origin xyz="0 0 1" rpy="1.5708 0 0"/><axis xyz="0 0 1"/>
    <limit lower="-2" upper="2" effort="30" velocity="2"/><dynamics damping="0.2"/>
  </joint>
  <joint name="reach" type="prismatic">
    <parent link="boom"/><child link="hook"/><origin xyz="0.4 0 0" rpy="0 0.3 0"/><axis xyz="1 0 0"/>
    <limit lower="-2" upper="2" effort="50" velocity="1"/>
  </joint>
</robot>"""
