"""The set-membership observer: each reading cuts away the states that it rules out."""

from safeshield.observers.membership.observer import Membership

__all__ = ["Membership"]
