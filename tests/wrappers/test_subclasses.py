"""A subclass of any class keeps attributes of its own. Ours refuse a change that would do nothing."""

import copy
import pickle

import gymnasium as gym
import pytest

from safeshield import Barrier, Gaussian, Shield, ShieldWrapper, System, VectorShieldWrapper, observers, sets
from safeshield_envs import Batch
from safeshield_envs.double_integrator import DoubleIntegratorEnv
from wrappers.carts import SYSTEM, make_shield, u, v, x

ARGUMENTS = {  # and an attribute of ours
    System: (lambda: ([x, v], [u], [v, u], [x]), "dt"),
    Barrier: (lambda: (v <= 1,), "alpha"),
    Gaussian: (lambda: (0.1,), "std"),
    sets.Box: (lambda: ([0], 1), "center"),
    observers.EKF: (lambda: (), "confidence"),
    Shield: (lambda: (SYSTEM, make_shield().barriers), "approach"),
    DoubleIntegratorEnv: (lambda: (), "system"),
    ShieldWrapper: (lambda: (DoubleIntegratorEnv(),), "shield"),
    VectorShieldWrapper: (lambda: (Batch(DoubleIntegratorEnv()),), "fleet"),
    Batch: (lambda: (DoubleIntegratorEnv(),), "num_envs"),
}


@pytest.mark.parametrize("base", ARGUMENTS)
def test_a_subclass_keeps_and_copies_its_own_attributes_and_ours_stay_fixed(base):
    arguments, ours = ARGUMENTS[base]

    class Mine(base):
        total = 0

        def __init__(self):
            self.early = []
            super().__init__(*arguments(), **{"dt": 0.1, "start": SYSTEM.start} if base is System else {})
            self.log, self._hidden = {}, 1
            setattr(self, ours, getattr(self, ours))

    thing = Mine()
    thing.total += 1
    thing.total += 1
    thing.early.append(1)
    twin = copy.deepcopy(thing)
    twin.log["a"] = twin._hidden
    twin.early = [*twin.early, 2]
    assert (twin.total, twin.early, twin.log, thing.log) == (2, [1, 2], {"a": 1}, {})
    del twin.log
    with pytest.raises(AttributeError, match="cannot be changed"):
        setattr(twin, ours, 0.5)


class Remembering(Shield):
    def __init__(self, system, barriers, approach=2):
        self.system = system
        super().__init__(system, barriers, approach)
        self.barriers, self.approach, self.readings = barriers, approach, []


def test_a_subclass_may_repeat_its_arguments_and_be_pickled():
    shield = Remembering(SYSTEM, list(make_shield().barriers))
    shield.readings.append(3)
    twin = pickle.loads(pickle.dumps(shield))
    assert twin.readings == [3]
    with pytest.raises(AttributeError, match="new Shield"):
        twin.system = SYSTEM.replace(dt=1)


def test_a_subclass_may_name_an_attribute_like_an_option_and_an_outsider_may_not():
    class Walled(DoubleIntegratorEnv):
        def __init__(self, wall):
            super().__init__(wall=wall)
            self.wall = wall

    class Named(ShieldWrapper):
        def __init__(self, env, approach):
            super().__init__(env, approach)
            self.approach = approach

    env = Named(Walled(3.0), "none")
    env.unwrapped.wall += 1
    assert (env.approach, env.unwrapped.wall) == ("none", 4)
    for target, name in ((env, "observer"), (env.unwrapped, "noise_scale")):
        with pytest.raises(AttributeError, match="cannot be changed"):
            setattr(target, name, 2)


@pytest.mark.parametrize(
    ("name", "value"), [("approach", "none"), ("solver", "osqp"), ("observation", "both"), ("wall", 3.0)]
)
def test_an_option_that_cannot_be_set_can_be_given_to_the_spec_or_the_id(name, value):
    env = gym.make("ShieldedDoubleIntegrator-v1", observation="original")
    with pytest.raises(AttributeError, match=rf"gymnasium\.make\(.*{name}="):
        env.set_wrapper_attr(name, value)
    stored = gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
    for source in (env.spec, stored, env.spec.id):
        made = gym.make(source, **{name: value})
        shield = made.get_wrapper_attr("shield")
        found = {"approach": shield.approach, "solver": shield.solver, "wall": made.unwrapped.room.high[0]}
        assert made.observation_space.shape == (5,) if name == "observation" else found[name] == value
