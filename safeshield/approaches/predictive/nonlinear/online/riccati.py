"""One backward step of the Riccati recursion, which the tracker's gains and the planner share."""

from safeshield.native import Floats, Out, Record, array, combine, kernel, math, scratch


class Quadratic(Record):
    """The cost ½·yᵀ·hessian·y + gradient·y of one period, for y a change of (X, u)."""

    hessian: Floats = array("joint", "joint")
    gradient: Floats = array("joint")


@kernel
def add_square(weight: float, row: Floats, offset: float, cost: Out[Quadratic]) -> None:
    """Add ½·weight·(row·y + offset)²."""
    size = len(cost.gradient)
    along = scratch(cost.gradient)
    for j in range(size):
        along[j] = row[j]
    for i in range(size):
        if along[i] != 0:
            factor = weight * along[i]
            cost.gradient[i] += factor * offset
            for j in range(size):
                cost.hessian[i, j] += factor * along[j]


@kernel
def add_future(step: Floats, gap: Floats, future: Quadratic, cost: Out[Quadratic]) -> None:
    """Add the cost to go of the next X, which is step·y + gap. `future` has it in the entries of X."""
    states, size = step.shape
    weighted, transposed, row = scratch(step), scratch(gap), scratch(cost.gradient)
    slope = scratch(gap)
    for r in range(states):
        combine(future.hessian[r][:states], step, weighted[r])
        slope[r] = future.gradient[r]
        for j in range(states):
            slope[r] += future.hessian[r, j] * gap[j]
    combine(slope, step, row)
    for j in range(size):
        cost.gradient[j] += row[j]
    for i in range(size):
        for r in range(states):
            transposed[r] = step[r, i]
        combine(transposed, weighted, row)
        for j in range(size):
            cost.hessian[i, j] += row[j]


@kernel
def minimise(cost: Out[Quadratic], feedback: Out[Floats], feedforward: Out[Floats]) -> None:
    """Find the best input, feedforward + feedback·X. What is left in the entries of X is the cost to go.

    It is Gauss-Jordan elimination of the inputs, whose block of the Hessian is positive definite.
    """
    inputs, states = feedback.shape
    size, hessian, gradient = states + inputs, cost.hessian, cost.gradient
    pivot_row = scratch(gradient)
    for pivot in range(states, size):
        inverse = 1 / hessian[pivot, pivot] if hessian[pivot, pivot] > 0 else math.nan
        gradient[pivot] *= inverse
        for j in range(size):
            pivot_row[j] = hessian[pivot, j] * inverse
        for i in range(size):
            factor = hessian[i, pivot] if i != pivot else 0.0
            gradient[i] -= factor * gradient[pivot]
            for j in range(size):
                hessian[i, j] -= factor * pivot_row[j]
        for j in range(size):
            hessian[pivot, j] = pivot_row[j]
    for j in range(inputs):
        feedforward[j] = -gradient[states + j]
        for i in range(states):
            feedback[j, i] = -hessian[states + j, i]
    for i in range(states):  # Rounding would make it lopsided.
        for j in range(i):
            hessian[i, j] = hessian[j, i] = (hessian[i, j] + hessian[j, i]) / 2
