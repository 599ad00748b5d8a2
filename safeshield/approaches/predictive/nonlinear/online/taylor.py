"""First-order Taylor models (nonlinear-proof.md, step 1).

A *tape* lists the operations of some functions, each on the results of earlier ones. Running it about a point
p gives a `Node` for each result g, such that for every y in a box round p

    g(y) − g(p) − ∇g(p)·(y − p)   lies in the interval `remainder`.

`expand` finds the values and gradients. `enclose` then finds the remainders, for a box of any size. Where a
function is undefined in the box, its remainder is NaN. `compare` then bounds how far the remainder can differ
between two points of the box that are near each other.
"""

from safeshield.bounds import intervals
from safeshield.bounds.intervals import Interval, Span
from safeshield.native import Floats, Items, Out, Record, array, kernel, math, scratch

# The operations. a and b are the operands, and α, β and γ the instruction's numbers.
CONSTANT = 0  # γ, give or take α
PARAMETER = 1  # the episode's parameter number γ
SUM = 2  # α·a + β·b + γ
PRODUCT = 3  # a·b
GREATER = 4  # max(a, b)
LENGTH = 5  # sqrt(a² + b²)
SQUARE = 6  # a²
SIN = 7
COS = 8
RECIPROCAL = 9  # From here on, `_curvature` has each one's second derivative.
POWER = 10  # a to the power γ
EXP = 11
LOG = 12
TAN = 13
ASIN = 14
ATAN = 15
TANH = 16


class Instruction(Record):
    operation: int
    first: int  # the node of a
    second: int  # the node of b. An operation of one operand repeats a
    alpha: float
    beta: float
    gamma: float


class Node(Record):
    """The Taylor model of one result. The variables are the first nodes; then each instruction has one."""

    gradient: Floats = array("variables")
    value: float
    first_slope: float  # the operation's derivative in a, at the point
    second_slope: float  # and in b
    remainder: Span
    reach: float  # the largest |g(y) − g(p)| in the box
    remainder_gap: float  # the most by which the remainders at two nearby points of the box differ
    gap: float  # and by which g itself does


@kernel
def expand(tape: Items[Instruction], point: Floats, parameters: Floats, nodes: Out[Items[Node]]) -> None:
    """Write each node's value, slopes and gradient at the point, which has an entry for each variable."""
    variables = len(point)
    gradient = scratch(nodes[0].gradient)
    for v in range(variables):
        nodes[v].value = point[v]
        for i in range(variables):
            nodes[v].gradient[i] = 1.0 if i == v else 0.0
    for k in range(len(tape)):
        instruction, node = tape[k], nodes[variables + k]
        a, b = nodes[instruction.first], nodes[instruction.second]
        value, first_slope, second_slope = _evaluate(instruction, a.value, b.value, parameters)
        for i in range(variables):
            gradient[i] = first_slope * a.gradient[i] + second_slope * b.gradient[i]
        for i in range(variables):
            node.gradient[i] = gradient[i]
        node.value, node.first_slope, node.second_slope = value, first_slope, second_slope


@kernel
def _evaluate(instruction: Instruction, a: float, b: float, parameters: Floats) -> tuple[float, float, float]:
    """An operation's value, and its derivatives in a and b. At a kink, these are those of one side."""
    operation, gamma = instruction.operation, instruction.gamma
    if operation == SUM:
        return instruction.alpha * a + instruction.beta * b + gamma, instruction.alpha, instruction.beta
    if operation == PRODUCT:
        return a * b, b, a
    if operation == CONSTANT:
        return gamma, 0.0, 0.0
    if operation == PARAMETER:
        return parameters[int(gamma)], 0.0, 0.0
    if operation == GREATER:
        return (a, 1.0, 0.0) if a >= b else (b, 0.0, 1.0) if b > a else (math.nan, 0.0, 0.0)
    if operation == LENGTH:
        length = math.sqrt(a * a + b * b)
        return (length, a / length, b / length) if length > 0 else (length, 1.0, 0.0)
    value, slope = _curve(operation, a, gamma)
    return value, slope, 0.0


@kernel
def _curve(operation: int, a: float, exponent: float) -> tuple[float, float]:
    """φ(a) and φ′(a), for a function φ of one operand."""
    if operation == SQUARE:
        return a * a, 2 * a
    if operation == SIN:
        return math.sin(a), math.cos(a)
    if operation == COS:
        return math.cos(a), -math.sin(a)
    if operation == RECIPROCAL:
        return 1 / a, -1 / (a * a)
    if operation == POWER:
        return math.pow(a, exponent), exponent * math.pow(a, exponent - 1)
    if operation == EXP:
        return math.exp(a), math.exp(a)
    if operation == LOG:
        return math.log(a), 1 / a
    if operation == TAN:
        tangent = math.tan(a)
        return tangent, 1 + tangent * tangent
    if operation == ASIN:
        return math.asin(a), 1 / math.sqrt(1 - a * a)
    if operation == ATAN:
        return math.atan(a), 1 / (1 + a * a)
    level = math.tanh(a)
    return level, 1 - level * level


@kernel
def enclose(tape: Items[Instruction], radii: Floats, nodes: Out[Items[Node]]) -> None:
    """Write the remainder and the reach of each expanded node, for the box point ± radii.

    An operation passes on its operands' remainders through its slopes, and adds one of its own.
    """
    variables = len(radii)
    for v in range(variables):
        intervals.store(nodes[v].remainder, (0.0, 0.0))
        nodes[v].reach = radii[v]
    for k in range(len(tape)):
        instruction, node = tape[k], nodes[variables + k]
        a, b = nodes[instruction.first], nodes[instruction.second]
        inherited = intervals.add(
            intervals.scale(intervals.load(a.remainder), node.first_slope),
            intervals.scale(intervals.load(b.remainder), node.second_slope),
        )
        intervals.store(node.remainder, intervals.add(inherited, _own_remainder(instruction, node, a, b)))
        reach = size(node.remainder)
        for i in range(variables):
            reach += abs(node.gradient[i]) * radii[i]
        node.reach = _capped(instruction.operation, reach, a.reach, b.reach)


@kernel
def compare(tape: Items[Instruction], gaps: Floats, nodes: Out[Items[Node]]) -> None:
    """Write the two gaps of each enclosed node, for points that differ by at most `gaps` in each variable."""
    variables = len(gaps)
    for v in range(variables):
        nodes[v].remainder_gap = 0.0
        nodes[v].gap = gaps[v]
    for k in range(len(tape)):
        instruction, node = tape[k], nodes[variables + k]
        a, b = nodes[instruction.first], nodes[instruction.second]
        inherited = abs(node.first_slope) * a.remainder_gap + abs(node.second_slope) * b.remainder_gap
        gap = node.remainder_gap = inherited + _own_gap(instruction, node, a, b)
        for i in range(variables):
            gap += abs(node.gradient[i]) * gaps[i]
        node.gap = _capped(instruction.operation, gap, a.gap, b.gap)


@kernel
def _own_gap(instruction: Instruction, node: Node, a: Node, b: Node) -> float:
    """By how much `_own_remainder` can differ between two points: its steepest slope times their gap."""
    operation = instruction.operation
    if operation == SUM:
        return 0.0
    if operation == PRODUCT:
        return a.reach * b.gap + b.reach * a.gap
    if operation == SQUARE:
        return 2 * a.reach * a.gap
    if operation in (SIN, COS):
        return (abs(node.value) + a.reach / 2) * a.reach * a.gap
    if operation >= RECIPROCAL:
        low, high = _curvature(operation, intervals.around(a.value, a.reach), instruction.gamma)
        return max(-low, high) * a.reach * a.gap
    low, high = _own_remainder(instruction, node, a, b)
    if operation in (GREATER, LENGTH):  # Both it and its tangent have slopes of at most 1.
        return min(high - low, 2 * (a.gap + b.gap))
    return high - low


@kernel
def _capped(operation: int, change: float, first_change: float, second_change: float) -> float:
    """A bound on a result's change. With a slope of at most 1, it changes no more than its operands."""
    most = change
    if operation == GREATER:
        most = max(first_change, second_change)
    elif operation == LENGTH:
        most = math.sqrt(first_change * first_change + second_change * second_change)
    elif operation in (SIN, COS, TANH, ATAN):
        most = first_change
    return most if most < change else change


@kernel
def size(span: Span) -> float:
    """The largest |value| in a span, or NaN if either end is."""
    return abs(intervals.middle(span)) + intervals.radius(span)


@kernel
def _own_remainder(instruction: Instruction, node: Node, a: Node, b: Node) -> Interval:
    """The operation less its tangent plane, while each operand stays within its reach."""
    operation = instruction.operation
    if operation in (SUM, PARAMETER):
        return 0.0, 0.0
    if operation == PRODUCT:
        return intervals.around(0.0, a.reach * b.reach)
    if operation == CONSTANT:
        return intervals.around(0.0, instruction.alpha)
    if operation == GREATER:  # Convex. It leaves its tangent only if the other operand overtakes.
        overtaking = a.reach + b.reach - abs(a.value - b.value)
        return 0.0, (overtaking + abs(overtaking)) / 2
    if operation == LENGTH:  # Convex, with a slope of at most 1 and a curvature of at most 1/length.
        reach = math.sqrt(a.reach * a.reach + b.reach * b.reach)
        shortest = node.value - reach
        return 0.0, reach * reach / (2 * shortest) if 4 * shortest > reach else 2 * reach
    if operation == SQUARE:
        return 0.0, a.reach * a.reach
    operand = intervals.around(a.value, a.reach)
    if operation in (SIN, COS):  # φ″ = −φ at the point, and |φ‴| ≤ 1.
        curvature = intervals.around(-node.value, a.reach / 3)
    else:
        curvature = _curvature(operation, operand, instruction.gamma)
    bent = intervals.multiply(curvature, (0.0, a.reach * a.reach / 2))
    if operation == TANH:  # Over a wide reach its slope, which is from 0 to 1, says more.
        return intervals.tighter(bent, intervals.around(0.0, a.reach))
    return bent if intervals.defined(curvature) else intervals.UNDEFINED


@kernel
def _curvature(operation: int, a: Interval, exponent: float) -> Interval:
    """φ″ over an interval. It is undefined if φ is, anywhere there."""
    square = intervals.whole_power(a, 2)
    if operation == RECIPROCAL:
        return intervals.scale(intervals.whole_power(intervals.reciprocal(a), 3), 2.0)
    if operation == POWER:
        return intervals.scale(intervals.real_power(a, exponent - 2), exponent * (exponent - 1))
    if operation == EXP:
        return intervals.exp(a)
    if operation == LOG:
        return intervals.scale(intervals.reciprocal(square), -1.0) if a[0] > 0 else intervals.UNDEFINED
    if operation == TAN:  # 2·tan·(1 + tan²)
        tangent = intervals.tan(a)
        return intervals.scale(intervals.add(tangent, intervals.whole_power(tangent, 3)), 2.0)
    if operation == ASIN:  # a/(1 − a²)^(3/2)
        return intervals.multiply(
            a, intervals.real_power(intervals.shift(intervals.scale(square, -1.0), 1.0), -1.5)
        )
    if operation == ATAN:  # −2a/(1 + a²)²
        shrink = intervals.reciprocal(intervals.whole_power(intervals.shift(square, 1.0), 2))
        return intervals.multiply(intervals.scale(a, -2.0), shrink)
    level = intervals.tanh(a)  # 2·tanh·(tanh² − 1)
    return intervals.multiply(
        intervals.scale(level, 2.0), intervals.shift(intervals.whole_power(level, 2), -1.0)
    )
