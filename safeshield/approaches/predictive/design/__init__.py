"""The design of a predictive shield: NumPy code that runs once, when the shield is made.

Steps 1 to 6 of docs/predictive-proof.md are here. `build.design` runs them in this order:

    constraints, parts     1     half-spaces and balls; the parts of the model that can be designed apart
    subsystem, remainder   2     a linear model of a part, and a bound on what it leaves out
    tracker, nominal       3     the feedback that follows a plan, and the family of plans
    tube, linear           4-6   how far the plant can be from a plan: at the samples, for ever, in between
    rounding               10    room for a state that is kept in single precision
    sensing                11    slow channels, as a change of the estimator's model
    rows                   7     the conditions on a plan
    signals, tables              all of that, stored for the kernels of `online`

`search`, `horizon`, `nominal` and `rehearsal` only choose. The proof holds for whatever they choose.
"""
