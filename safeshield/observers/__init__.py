"""Observers. Give a shield an instance, or the name of one for its default settings."""

from safeshield import _checks
from safeshield.observers.base import Observer
from safeshield.observers.dekf import DEKF
from safeshield.observers.ekf import EKF
from safeshield.observers.luenberger import Luenberger
from safeshield.observers.zonotope import Zonotopic

__all__ = ["DEKF", "EKF", "Luenberger", "Zonotopic"]

_BY_NAME = {"zonotope": Zonotopic, "luenberger": Luenberger, "dekf": DEKF, "ekf": EKF}


def _resolve(observer: str | Observer) -> Observer:
    if isinstance(observer, Observer):
        return observer
    return _BY_NAME[_checks.choice("observer", observer, _BY_NAME)]()
