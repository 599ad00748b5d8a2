"""A public attribute refuses a change that compiled code would not see, and a changed copy can be had."""

import copy
import pickle

import numpy as np
import pytest
import sympy as sp

from core.plants import cart, u, v, walls
from safeshield import Gaussian, Shield, observers, sets

mass = sp.Symbol("mass", positive=True)


def loaded_cart():
    return cart(dynamics=[v, u / mass], parameters={mass: 2.0}, disturbance_bound=[0.2])


MAKERS = {
    "system": loaded_cart,
    "barrier": lambda: walls(cart())[0],
    "shield": lambda: Shield(cart(), walls(cart())),
    "observer": lambda: observers.DEKF(process=np.ones(2), sensor=[1.0]),
    "noise": lambda: Gaussian([0.1]),
}


@pytest.mark.parametrize(
    "clone", [lambda value: value, copy.deepcopy, lambda v: pickle.loads(pickle.dumps(v))]
)
@pytest.mark.parametrize("name", MAKERS)
def test_no_public_attribute_can_be_set_or_changed_in_place(name, clone):
    thing = clone(MAKERS[name]())
    attributes = [a for a in dir(thing) if a[0] != "_" and not callable(getattr(thing, a))]
    assert len(attributes) >= 3
    for attribute in attributes:
        with pytest.raises(AttributeError, match=f"{attribute} cannot be changed"):
            setattr(thing, attribute, 1)
    for value in (value for attribute, value in vars(thing).items() if attribute[0] != "_"):
        for part in (*value, value) if type(value) is tuple else [value]:
            if isinstance(part, np.ndarray | dict | list):
                with pytest.raises((TypeError, ValueError)):
                    part[0] = 1


def test_a_system_keeps_its_own_sealed_start_set():
    start = sets.Box([0, 0], 0.1)
    system = cart(start=start)
    start.center[0] = 1
    assert system.start.center[0] == 0
    with pytest.raises(ValueError, match="read-only"):
        system.start.center[0] = 1


def test_a_replaced_parameter_and_bound_reach_a_new_shield():
    system = loaded_cart().replace(parameters={mass: 4.0}, disturbance_bound=0.5, start=sets.Box([0, 0], 0))
    shield = Shield(system, walls(loaded_cart()))
    shield.observe([0])
    shield.filter([1.0])
    assert shield.observe([np.nan])[1] == pytest.approx(0.02 / 4)
    assert shield.error_set.half_widths[1] == pytest.approx(0.02 * 0.5, rel=1e-4)


def test_replace_names_an_unknown_argument():
    with pytest.raises(ValueError, match="Did you mean 'noise_bound'"):
        cart().replace(noise_bounds=1)


def test_replace_refuses_a_parameter_that_only_looks_like_the_systems():
    with pytest.raises(ValueError, match="mass is in none of the equations"):
        loaded_cart().replace(parameters={sp.Symbol("mass"): 4.0})
