"""Where a robot starts, and what it touches there and elsewhere."""

import warnings
from collections.abc import Iterable

import mujoco
import numpy as np

from safeshield import sets
from safeshield.declaration import checks
from safeshield.mujoco import tree
from safeshield.mujoco.integration import round_up
from safeshield.mujoco.plant import Plant
from safeshield.mujoco.selection import refuse

HALF_WIDTH = 0.01
"""Of the default start set, in each state's unit."""

_LEAST_HALF_WIDTH = 0.001  # for an env that always starts at one state
_FREE_TRAVEL = 1.0  # m each way, for a slide that has no range


def default_start(plant: Plant, keyframe: str | None) -> sets.Box:
    """A box that holds an env's resets, or else a small one about a pose at rest."""
    model = plant.model
    center = np.zeros(plant.size)
    center[: len(plant.joints)] = _pose(plant, keyframe)
    if keyframe is not None or not plant.probe:
        return sets.Box(center, HALF_WIDTH)
    starts = plant.probe.starts[:, [*plant.places, *(model.nq + plant.dofs)][: plant.size]]
    middle = (starts.min(axis=0) + starts.max(axis=0)) / 2
    center = np.where(np.abs(middle - center) <= 0.15 * np.ptp(starts, axis=0), center, middle)
    farthest, most = np.quantile(np.abs(starts - center), [1, 0.95], axis=0)
    # This adds a tenth to a uniform draw's range, and reaches about six deviations of a normal one.
    reach = np.maximum(farthest + 2 * (farthest - most), _LEAST_HALF_WIDTH)
    return sets.Box(center, [round_up(each) for each in reach])


def travel(plant: Plant, start: np.ndarray) -> np.ndarray:
    """The joints' (lows, highs). One without a range gets half a turn, or 1 m, each way from the start."""
    ends = tree.ranges(plant.model, plant.joints)
    reach = np.where(plant.model.jnt_type[plant.joints] == tree.HINGE, np.pi, _FREE_TRAVEL)
    return np.where(np.isfinite(ends), ends, start[: len(reach)] + np.outer([-1, 1], reach))


def refuse_contact(plant: Plant, start: np.ndarray) -> None:
    """Refuse a robot that a contact pushes where it starts."""
    if pairs := _contacts(plant, [start]):
        reason = (
            f"It starts with a contact between the geoms {pairs[0]}, and contacts are not modelled. Give a "
            'start or keyframe that is clear of it, or switch it off with contype="0" conaffinity="0".'
        )
        refuse([reason])


def warn_of_contacts(plant: Plant, poses: np.ndarray) -> None:
    """Warn if a contact pushes the robot in one of these poses, which meet the constraints."""
    if pairs := _contacts(plant, poses):
        warnings.warn(
            f"Within the constraints, the geoms {'; '.join(pairs[:3])} can touch. Contacts are not modelled, "
            "so one voids the guarantee. Add constraints that keep them apart.",
            stacklevel=5,
        )


def _pose(plant: Plant, keyframe: str | None) -> np.ndarray:
    """The keyframe's, or `qpos0`. If that is beyond a stop: the first keyframe that is not, or the middle."""
    model = plant.model
    if keyframe is not None:
        if not model.nkey:
            raise ValueError(f"keyframe is {keyframe!r}, but the model has none. Give a start set instead.")
        names = [tree.name(model, "key", key) for key in range(model.nkey)]
        return model.key_qpos[names.index(checks.choice("keyframe", keyframe, names)), plant.places]
    low, high = tree.ranges(model, plant.joints)
    poses = np.array([model.qpos0, *model.key_qpos])[:, plant.places]
    inside = (low <= poses) & (poses <= high)
    if inside.all(axis=1).any():
        return poses[inside.all(axis=1)][0]
    return np.where(inside[0], poses[0], model.jnt_range[plant.joints].mean(axis=1))


def _contacts(plant: Plant, states: Iterable[np.ndarray]) -> list[str]:
    """The pairs of geoms whose contact exerts a force on the robot, in any of the states."""
    model, data = plant.model, mujoco.MjData(plant.model)
    pairs: dict[str, None] = {}
    with tree.quiet():
        for state in states:
            plant.put(data, state)
            mujoco.mj_forward(model, data)
            if np.abs(data.qfrc_constraint[plant.dofs]).max() < 1e-9:
                continue
            for geoms, row in zip(data.contact.geom, data.contact.efc_address, strict=True):
                if (
                    row >= 0
                    and min(geoms) >= 0
                    and tree.between(model, model.geom_bodyid[geoms]) & {*plant.joints}
                ):
                    pairs[" and ".join(tree.listed(model, "geom", [geom]) for geom in geoms)] = None
    return list(pairs)
