"""Observers. Give a shield an instance, or the name of one for its default settings."""

import functools
from collections.abc import Callable

from safeshield.declaration import checks
from safeshield.observers.base import Observer
from safeshield.observers.dekf import DEKF
from safeshield.observers.ekf import EKF
from safeshield.observers.luenberger import Luenberger
from safeshield.observers.membership import Membership
from safeshield.observers.zonotope import Zonotopic

__all__ = ["DEKF", "EKF", "Luenberger", "Membership", "Observer", "Zonotopic"]

_BY_NAME: dict[str, Callable[[], Observer]] = {
    "zonotope": Zonotopic,
    "membership": Membership,
    "luenberger": Luenberger,
    "dekf": DEKF,
    "dekf-sound": functools.partial(DEKF, sound=True),
    "ekf": EKF,
}


def resolve(observer: str | Observer) -> Observer:
    """The observer that a `Shield`'s argument stands for."""
    if isinstance(observer, type) and issubclass(observer, Observer):
        raise ValueError(f"observer must be an instance, not a class: pass {observer.__name__}().")
    if isinstance(observer, Observer):
        return observer
    return _BY_NAME[checks.choice("observer", observer, _BY_NAME)]()
