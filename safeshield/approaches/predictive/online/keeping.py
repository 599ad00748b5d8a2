"""The rule for a kept plan (predictive-proof.md, step 8). It is the same for every kind of plan.

A plan's proof covers all later time, provided that its tracker is flown as designed. So the last period's
plan is *kept*, and needs no new check, if the plant got its input and its tracker has the reading it needs.
"""

from safeshield.native import Out, Record, kernel

NO_PLAN = -1


class Ages(Record):
    """How many periods ago a plan was made, or `NO_PLAN`."""

    kept: int  # of the plan carried over from the last period
    flown: int  # of the plan that gave this period's input. It is 0 for a new one


@kernel
def open_period(followed: bool, is_covered: bool, ages: Out[Ages]) -> bool:
    """Keep the last period's plan, or void it. Call this once a period, and not again for a repeated request.

    Args:
        followed: The plant got the last period's answer, and no reading has broken the bounds. It is False in
            an episode's first period.
        is_covered: The plan's proof covers this period: its tracker has every reading that it needs, and
            rounding is within what it allows for.

    Writes `ages.kept`, and returns whether a plan is kept.
    """
    is_kept = followed and is_covered and ages.flown != NO_PLAN
    ages.kept = ages.flown + 1 if is_kept else NO_PLAN
    return is_kept


@kernel
def close_period(accepted: bool, ages: Out[Ages]) -> None:
    """Fly the new plan if the checker `accepted` one, or else the kept plan. Writes `ages.flown`."""
    ages.flown = 0 if accepted else ages.kept
