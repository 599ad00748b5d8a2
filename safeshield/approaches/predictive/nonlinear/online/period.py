"""One period of the plant as an affine model (nonlinear-proof.md, step 2).

About a knot, the plant obeys  ẋ = rate + A·(x − Z) + B·(u − U) + E·w + r,  with w the unknowns and r the
remainder. `linearise` solves that without w and r. `perturbation` bounds what those two add.
"""

from safeshield.approaches.predictive.nonlinear.online import taylor
from safeshield.approaches.predictive.nonlinear.online.records import Knot, Model, Path, Question
from safeshield.approaches.predictive.nonlinear.online.taylor import Node
from safeshield.native import (
    Floats,
    Items,
    Out,
    Record,
    Table,
    array,
    combine,
    items,
    kernel,
    math,
    scratch,
    scratch_row,
    table,
)

_MOST_TERMS = 80  # of a power series
_NEGLIGIBLE = 1e-13  # the most that its other terms may add up to, as a norm


class Exponential(Record):
    matrix: Floats = array("steered", "steered")
    integral: Floats = array("steered", "steered")  # of exp(matrix·t) over a period


class Expansion(Record):
    """Scratch: the plant's rate about the latest knot."""

    nodes: Table[Node] = table("nodes")
    jacobian: Floats = array("steered", "variables")  # [A B E]
    rate: Floats = array("steered")
    motion: Exponential  # of A, whose integral is Γ
    growth: Exponential  # of Ā, whose integral is Ψ


@kernel
def linearise(model: Model, question: Question, k: int, expansion: Out[Expansion], path: Out[Path]) -> None:
    """From knot k's point and middle, write its affine models of the plant, the sensor and the outputs."""
    parameters, nodes, outputs = items(question.parameters), items(expansion.nodes), items(model.outputs)
    knot, faces = items(path.knots)[k], items(path.faces)[k * len(outputs) :]
    _linearise_plant(model, parameters, knot, expansion)
    expand_readings(model, parameters, knot, nodes)
    for j in range(len(knot.expected)):
        node = nodes[model.reading_nodes[j]]
        knot.expected[j] = node.value
        for i in range(len(knot.middle)):
            knot.sensor[j, i] = node.gradient[i]
    expand_constraints(model, parameters, knot, nodes)
    for c in range(len(outputs)):
        node = nodes[outputs[c].node]
        faces[c].value = node.value
        for i in range(len(knot.middle)):
            faces[c].gradient[i] = node.gradient[i]


@kernel
def _linearise_plant(model: Model, parameters: Floats, knot: Out[Knot], expansion: Out[Expansion]) -> None:
    """With Γ = ∫exp(A·t) dt over the period: following = Z + Γ·rate, F = I + Γ·A, and G = Γ·B."""
    steered, inputs = len(knot.middle), len(knot.feedback)
    expand_rates(model, parameters, knot, expansion)
    for i in range(steered):
        for j in range(steered):
            expansion.motion.matrix[i, j] = 0.0 if model.discrete else expansion.jacobian[i, j]
    integrate_exponential(model.dt, expansion.motion)
    row = scratch(model.centers)
    for i in range(steered):
        combine(expansion.motion.integral[i], expansion.jacobian, row)
        for j in range(steered + inputs):
            knot.step[i, j] = row[j]
        knot.step[i, i] += 1.0
        knot.following[i] = knot.point[i] + dot(expansion.motion.integral[i], expansion.rate)
    for i in range(steered, len(knot.following)):  # The inputs in flight move up by one.
        knot.step[i, i + inputs] = 1.0
        knot.following[i] = knot.point[i + inputs]


@kernel
def expand_rates(model: Model, parameters: Floats, knot: Knot, expansion: Out[Expansion]) -> None:
    """Expand ẋ about the knot's middle, or for a simulator its sample. Writes `jacobian` and `rate` too."""
    steered, nodes = len(knot.middle), items(expansion.nodes)
    about = scratch(model.centers)
    _place(model, knot.point, steered + len(knot.feedback), about)
    for i in range(0 if model.discrete else steered):
        about[i] = knot.middle[i]
    taylor.expand(items(model.rate_tape), about, parameters, nodes)
    for i in range(steered):
        node = nodes[model.rate_nodes[i]]
        rate = node.value + knot.bias[i]
        for j in range(len(about)):
            expansion.jacobian[i, j] = node.gradient[j]
        for j in range(steered):
            rate += node.gradient[j] * (knot.point[j] - about[j])
        expansion.rate[i] = rate


@kernel
def evaluate_remainder(
    model: Model,
    parameters: Floats,
    knot: Knot,
    offset: Floats,
    expansion: Out[Expansion],
    remainder: Out[Floats],
) -> None:
    """r at an offset of x and the acting input from where `expand_rates` expands, with no unknowns."""
    nodes, about = items(expansion.nodes), scratch(model.centers)
    expand_rates(model, parameters, knot, expansion)
    for i in range(len(remainder)):
        remainder[i] = -nodes[model.rate_nodes[i]].value - knot.bias[i] - dot(offset, expansion.jacobian[i])
    for v in range(len(about)):
        about[v] = nodes[v].value + (offset[v] if v < len(offset) else 0.0)
    taylor.expand(items(model.rate_tape), about, parameters, nodes)
    for i in range(len(remainder)):
        remainder[i] += nodes[model.rate_nodes[i]].value


@kernel
def expand_readings(model: Model, parameters: Floats, knot: Knot, nodes: Out[Items[Node]]) -> None:
    """Expand the measurement about the knot's sample."""
    about = scratch(model.centers)
    _place(model, knot.point, len(knot.middle), about)
    taylor.expand(items(model.reading_tape), about, parameters, nodes)


@kernel
def expand_constraints(model: Model, parameters: Floats, knot: Knot, nodes: Out[Items[Node]]) -> None:
    """Expand the outputs about the knot's middle."""
    about = scratch(model.centers)
    _place(model, knot.middle, len(knot.middle), about)
    taylor.expand(items(model.constraint_tape), about, parameters, nodes)


@kernel
def _place(model: Model, values: Floats, count: int, about: Out[Floats]) -> None:
    for v in range(len(about)):
        about[v] = values[v] if v < count else model.centers[v]


@kernel
def set_radii(model: Model, half_widths: Floats, count: int, radii: Out[Floats]) -> None:
    """A box of the variables: `count` of these half-widths, and the unknowns' own."""
    for v in range(len(radii)):
        radii[v] = half_widths[v] if v < count else model.spreads[v]


@kernel
def integrate_exponential(dt: float, exponential: Out[Exponential]) -> None:
    """integral = ∫exp(matrix·t) dt from 0 to dt, by its power series; NaN if that is too slow to converge.

    With T_q = (matrix·dt)^q/q!, the integral is dt·Σ T_q/(q + 1). Since ‖T_{q+j}‖ ≤ ‖T_q‖·‖T_j‖, the terms
    from q on add at most ‖T_q‖·s/(1 − ‖T_q‖) times dt, where s is the sum of the norms so far.
    """
    size, integral = len(exponential.matrix), exponential.integral
    term, row = scratch(integral), scratch_row(integral)
    for i in range(size):
        for j in range(size):
            term[i, j] = 1.0 if i == j else 0.0
            integral[i, j] = dt * term[i, j]
    norms = 1.0
    for q in range(1, _MOST_TERMS):
        norm, shrink, share = 0.0, dt / q, dt / (q + 1)
        for i in range(size):
            combine(term[i], exponential.matrix, row)
            for j in range(size):
                term[i, j] = row[j] * shrink
                integral[i, j] += term[i, j] * share
                norm += abs(term[i, j])
        if norm * norms < _NEGLIGIBLE:
            return
        norms += norm
    for i in range(size):
        integral[i, i] = math.nan


@kernel
def dot(a: Floats, b: Floats) -> float:
    """Σ a·b over the length of a."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def absolute_dot(a: Floats, b: Floats) -> float:
    """Σ |a·b| over the length of a."""
    total = 0.0
    for i in range(len(a)):
        total += abs(a[i] * b[i])
    return total
