"""Whether one period of a tube keeps to the constraints and the input limits (nonlinear-proof.md, step 5)."""

from safeshield.approaches.predictive.nonlinear.online import period, taylor
from safeshield.approaches.predictive.nonlinear.online.period import absolute_dot, dot
from safeshield.approaches.predictive.nonlinear.online.perturbation import Errors
from safeshield.approaches.predictive.nonlinear.online.records import Face, Knot, Margin, Model
from safeshield.approaches.predictive.nonlinear.online.taylor import Node
from safeshield.bounds.intervals import PAD
from safeshield.native import Floats, Items, Out, items, kernel, math, scratch

_NEAR = 3.0  # A face is near if its value is less than this many times its margin by the tube's box.


@kernel
def inputs_fit(model: Model, knot: Knot, deviation: Floats) -> bool:
    """Whether every input within these half-widths of the knot's is allowed."""
    limits, first = items(model.input_limits), len(knot.following)
    fit = True
    for r in range(len(limits)):
        margin = absolute_dot(limits[r].normal, deviation[first:]) * (1 + PAD)
        fit &= dot(limits[r].normal, knot.point[first:]) + margin <= limits[r].bound
    return fit


@kernel
def turns_are_certain(model: Model, surprise: Floats) -> bool:
    """Whether each wrapped reading is within π of what the tracker expects, so that it knows the turn."""
    certain = True
    for j in range(len(surprise)):
        certain &= surprise[j] < math.pi or not model.wrapped[j]
    return certain


@kernel
def value_at(face: Face, knot: Knot, state: Floats) -> float:
    """The face's affine model at a state."""
    value = face.value
    for i in range(len(face.gradient)):
        value += face.gradient[i] * (state[i] - knot.middle[i])
    return value


@kernel
def needs_support(face: Face, knot: Knot, deviation: Floats) -> bool:
    """Whether to ask the zonotope itself. Its box is exact along an axis, and will do for a far face."""
    axes = 0
    for i in range(len(face.gradient)):
        axes += face.gradient[i] != 0
    least = min(value_at(face, knot, knot.point), value_at(face, knot, knot.following))
    return axes > 1 and least < _NEAR * absolute_dot(face.gradient, deviation)


@kernel
def constraints_hold(
    model: Model,
    parameters: Floats,
    knot: Knot,
    faces: Items[Face],
    errors: Errors,
    nodes: Out[Items[Node]],
    margins: Out[Items[Margin]],
) -> bool:
    """Whether every output is above 0 throughout a period.

    On entry, `margins` have the tube's support along each gradient at the period's start, and at its end but
    for the period's own errors. This adds the rest: those errors, the bulge, and the output's own curvature.
    """
    outputs, radii = items(model.outputs), scratch(model.centers)
    period.expand_constraints(model, parameters, knot, nodes)
    period.set_radii(model, errors.sweep, len(errors.sweep), radii)
    taylor.enclose(items(model.constraint_tape), radii, nodes)
    hold = True
    for c in range(len(outputs)):
        node, face, margin = nodes[outputs[c].node], faces[c], margins[c]
        throughout = absolute_dot(face.gradient, errors.bulge) - node.remainder.low
        throughout += absolute_dot(model.spreads, node.gradient)
        throughout += PAD * (abs(face.value) + node.reach + absolute_dot(face.gradient, knot.middle))
        margin.start += throughout
        margin.end += throughout + absolute_dot(face.gradient, errors.drift)
        hold &= value_at(face, knot, knot.point) >= margin.start
        hold &= value_at(face, knot, knot.following) >= margin.end
    return hold
