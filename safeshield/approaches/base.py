"""What a shield needs of an approach."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from safeshield.bounds.intervals import Span
from safeshield.enclosures.lie import Parameters
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, Floats, Items, Record, Table, array, table
from safeshield.stages.belief import Audit, Sample, Witness
from safeshield.stages.stage import Design, Stage

FEATURES = frozenset(
    {"input_choices", "input_rate_limits", "input_constraints", "sensor_delay", "sensor_period"}
)
"""All that `System.features_in_use` may hold."""


class Input(Record):
    values: Floats = array("inputs")


class Request(Record):
    """What an approach is asked. The loop writes it."""

    desired: Floats = array("inputs")  # the admissible input that is nearest to the policy's, or one choice
    wanted: Floats = array("inputs")  # the policy's, within the limits alone; or that same choice
    reachable: Items[Span] = array("inputs")  # the limits, narrowed by the rate limits or to that choice
    previous: Floats = array("inputs")  # the last period's input, from which the rate limits count
    rounding: float  # the input that the plant gets may differ from the answer by this share of its size
    sample: Sample  # the latest reading
    repeated: bool  # this period has had an answer already, which the new one replaces
    followed: bool  # the last period had an answer. If not, the input stayed as it was, or this is the first
    continued: bool  # the last period was certified, and no reading has voided that
    in_flight: Table[Input] = table("delay")  # what the plant gets in this period and the next ones
    parameters: Table[Parameters] = table("barriers")


class Answer(Record):
    """An input and the evidence for it. The approach writes every field, and `loop.certify` judges them."""

    input: Floats = array("inputs")  # finite and within the limits, whatever else holds
    feasible: bool  # it keeps the true state safe until its period ends, if that is inside when it begins
    inside: bool  # the error set is inside until then, so the step need not rest on the last one
    assured: bool  # a plan is in hand that keeps the true state safe for all time
    decay_gave_way: bool  # it is feasible only because some h may fall faster than its α allows
    kept_plan: bool  # no new plan was accepted, so it follows an earlier one. The loop clears both marks
    shortfall: float  # with choices: 0 if the one asked about passes, or else how bad it is. Cleared too
    altered: bool  # written by the loop: the input was not admissible, and the plant gets another
    alarm: Audit  # cleared by the loop too. The approach may `contradict` it, by a proof of its own
    witness: Witness  # read only if `assured`. If given, the plan holds even if the observer's set is lost
    limiting: Table[bool] = table("barriers")  # those that shaped the input, or stand in the way of a proof


class Plan(NamedTuple):
    """A planned path, and the tube around it in which the true state stays.

    Attributes:
        times: Shape (k,), in seconds from the last measurement.
        centers: Shape (k, states).
        half_widths: Shape (k, states).
    """

    times: np.ndarray
    centers: np.ndarray
    half_widths: np.ndarray


class Approach(ABC):
    """The base of every approach. docs/extending.md shows how to add one."""

    proves: bool = False
    """Whether its evidence is a proof. If not, its steps have the status `NO_CLAIM`."""

    needs_affine: bool = True
    """Whether it serves only dynamics that are affine in the input. A shield then refuses any others."""

    serves: frozenset[str] = frozenset()
    """Those of `System.features_in_use` that its proof covers. For the others, the shield changes the model
    that the approach sees (`runtime.recast`), or if there is no such change, refuses the system."""

    input_tolerance: float = 0.0
    """By what share of its size an input may always differ from the answer without voiding the proof."""

    @abstractmethod
    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        """The stage whose routine is (plant, model, belief, request, state, work, answer).

        That writes the last three. This raises a `ValueError` for a design that it cannot serve. It runs
        again for each copy and batch, so a slow result belongs in the cache.
        """

    def check(self, design: Design, plant: Block[Plant]) -> None:  # noqa: B027
        """Refuse or warn of what `build` need not look at again. It runs once, when the shield is made."""

    def fixed_parameters(self, design: Design) -> set[Any]:
        """The barriers' parameters on which `build` relies, so that an episode may not change them."""
        return set()

    def assures(self, design: Design) -> bool:
        """Whether its steps can be assured."""
        return False

    def plan(self, design: Design, model: Any, state: Any) -> Plan | None:
        """The plan in hand, from the stage's model and one env's state, if the approach keeps one."""
        return None
