"""What is only there for speed changes no answer."""

import copy

import numpy as np
import pytest

from core import plants, truth
from safeshield import Shield


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
@pytest.mark.parametrize("name", ["cart", "swing"])
@pytest.mark.parametrize("disturbance_scale", [1, 30])
def test_rows_from_the_box_give_the_decisions_of_exact_rows(name, disturbance_scale):
    quick = Shield(*plants.design(name), observer="membership")
    exact = copy.deepcopy(quick)
    ((model, offset),) = [part for part in exact.fleet.model.parts if hasattr(part[0].first, "box_first")]
    assert model.first.box_first
    exact.fleet.model.part(model.kind, model.sizes, offset).first.box_first = False

    def fly(shield):
        steps = truth.episode(shield, 0, 300, lambda _: [8], disturbance_scale=disturbance_scale)
        return [step.decision for step in steps]

    found, expected = fly(quick), fly(exact)
    assert [(d.status, d.limiting) for d in found] == [(d.status, d.limiting) for d in expected]
    np.testing.assert_allclose([d.input for d in found], [d.input for d in expected], atol=1e-9)
    assert any(d.limiting for d in expected)


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int64, ">f8", object])
def test_an_array_of_any_real_type_is_read_as_its_numbers(kind):
    shield = Shield(*plants.design("cart"))
    assert shield.observe(np.zeros(1, kind)).tolist() == [0, 0]
    assert shield.filter(np.ones(4, kind)[::4]).input.tolist() == [1]


@pytest.mark.parametrize(
    "wrong", [np.zeros(2), np.zeros((1, 1)), np.zeros(1, complex), np.array(["1"])], ids=repr
)
def test_an_array_of_another_shape_or_type_is_refused(wrong):
    shield = Shield(*plants.design("cart"))
    for method in (shield.observe, shield.filter):
        with pytest.raises(ValueError, match=r"shape|real numbers"):
            method(wrong)
