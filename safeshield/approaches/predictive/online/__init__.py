"""The kernels that run in each period. Start at `period.run`. The steps are docs/predictive-proof.md's.

The proof rests on:

    period       8      a period from start to end: carry the last plan over, seek a new one, fly one of them
    keeping      8      the rule for a kept plan
    tracking     3      the feedback that follows a plan
    own_filter   9      an error set that outlasts the plans, and the set from which a new plan starts
    rounding     10     single precision at any size
    gaps         11     a reading in every period, from a sensor that is slower
    checker/     4-7    the tube, and the conditions that a plan must meet. It alone accepts a plan

It does not rest on `planner/`, which only proposes plans.

`model` has the design's tables and `records` all else that the kernels share. `stage` joins them to the
shield's loop. A kernel writes only the arguments that are marked `Out`.
"""
