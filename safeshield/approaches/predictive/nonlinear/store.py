"""A nonlinear design, from the cache folder if it is there."""

import functools
import pathlib

from safeshield.approaches.predictive import store
from safeshield.approaches.predictive.nonlinear.design.tables import read_problem
from safeshield.approaches.predictive.nonlinear.online import taylor
from safeshield.approaches.predictive.nonlinear.online.records import Model
from safeshield.approaches.predictive.store import Stored
from safeshield.barriers import Barrier
from safeshield.native import cache
from safeshield.system import System

_SOURCES = cache.source_digest(*(str(pathlib.Path(__file__).parent / name) for name in ("design", "online")))

_read_problem = functools.lru_cache(maxsize=4)(read_problem)


def fetch(system: System, constraints: tuple[Barrier, ...]) -> Stored:
    """The design for these constraints. It raises a `ValueError` if there is none."""
    if "sensor_period" in system.features_in_use:
        raise ValueError(
            "With a sensor_period, the predictive shield takes only a model that is affine in the input and "
            "nearly linear, and half-spaces and balls in its states. Make dt the slowest sensor's period and "
            "drop sensor_period, or use approach=2."
        )
    problem = _read_problem(system, constraints)

    def design() -> Stored:
        from safeshield.approaches.predictive.nonlinear.design import build  # slow to import

        return build.design(problem)

    return store.remember(Model, (_SOURCES, problem), design)


def is_linear(system: System, constraints: tuple[Barrier, ...]) -> bool:
    """Whether the rates and the readings that the constraints depend on are linear in all their variables."""
    fields = _read_problem(system, constraints).fields
    operations = {instruction[0] for instruction in (*fields["rate_tape"], *fields["reading_tape"])}
    return operations <= {taylor.CONSTANT, taylor.SUM}
