"""A reading against a box of states:  residual = C·(x − centre) + ν,  with |ν| ≤ residual_bound."""

from safeshield.bounds import intervals
from safeshield.enclosures.forecast import place, split
from safeshield.enclosures.plant import Plant, Region, Sensing
from safeshield.native import Flags, Floats, Record, array, call, kernel, math
from safeshield.stages.belief import Belief, Sample, contradict

_FLOAT32 = 2.0**-23  # a reading may have been rounded to single precision
TURN = 2 * math.pi


class Innovation(Record):
    """The reading less what was expected, linearised over a region."""

    region: Region
    sensing: Sensing
    residual: Floats = array("channels")
    matrix: Floats = array("channels", "states")  # C
    residual_bound: Floats = array("channels")  # the noise, the linearisation remainder and rounding
    usable: Flags = array("channels")  # it arrived, and the sensor's model is defined over the region


@kernel
def linearise_sensor(plant: Plant, reading: Floats, innovation: Innovation) -> None:
    """Write the rest of `innovation` from its region. An angle's residual is the one nearest to 0."""
    sensing = innovation.sensing
    call(plant.sense, (plant, innovation.region, sensing))
    for j in range(len(reading)):
        residual = reading[j] - intervals.middle(sensing.expected[j])
        bound = sensing.noise[j].high + intervals.radius(sensing.expected[j])
        bound += split(sensing.slopes, j, innovation.region.half_widths, innovation.matrix)
        bound += _FLOAT32 * abs(reading[j]) + intervals.PAD
        if plant.angle[j] >= 0:
            residual -= TURN * intervals.floor(residual / TURN + 0.5)
            bound += _FLOAT32 * TURN
        innovation.residual[j], innovation.residual_bound[j] = residual, bound
        innovation.usable[j] = math.isfinite(residual + bound + intervals.radius(sensing.values[j]))
        for i in range(len(innovation.region.center)):
            if not math.isfinite(innovation.matrix[j, i]):
                innovation.matrix[j, i] = 0.0


@kernel
def over_box(innovation: Innovation, channel: int, half_widths: Floats) -> float:
    """The largest |C·e| of a channel, for e in a box."""
    total = 0.0
    for i in range(len(half_widths)):
        total += abs(innovation.matrix[channel, i]) * half_widths[i]
    return total


@kernel
def excess(plant: Plant, channel: int, explained: float, innovation: Innovation) -> float:
    """How far a residual is beyond its bound and an error that explains at most so much of it.

    An angle that might be a whole turn further is made unusable. An unusable channel has no excess.
    """
    size, allowed = abs(innovation.residual[channel]), explained + innovation.residual_bound[channel]
    if plant.angle[channel] >= 0 and size + allowed >= TURN:
        innovation.usable[channel] = False
    return size - allowed if innovation.usable[channel] else -math.inf


@kernel
def move_center(state: int, move: float, center: Floats, innovation: Innovation) -> None:
    center[state] += move
    for j in range(len(innovation.residual)):
        if innovation.usable[j]:
            innovation.residual[j] -= innovation.matrix[j, state] * move


@kernel
def narrow(center: Floats, half_widths: Floats, innovation: Innovation) -> int:
    """Shrink a box to what the reading leaves possible. Returns a channel that leaves nothing, or −1."""
    contradicted = -1
    for j in range(len(innovation.residual)):
        for i in range(len(half_widths)):
            slope = innovation.matrix[j, i]
            if slope == 0 or not innovation.usable[j]:
                continue
            others = innovation.residual_bound[j]
            for k in range(len(half_widths)):
                others += 0.0 if k == i else abs(innovation.matrix[j, k]) * half_widths[k]
            low = max(-half_widths[i], innovation.residual[j] / slope - others / abs(slope))
            high = min(half_widths[i], innovation.residual[j] / slope + others / abs(slope))
            if low > high:
                contradicted = j
            else:
                move_center(i, (low + high) / 2, center, innovation)
                half_widths[i] = (high - low) / 2
    return contradicted


@kernel
def check_belief(plant: Plant, sample: Sample, belief: Belief, innovation: Innovation) -> None:
    """Raise the alarm if no state of the belief's box can have given the reading."""
    place(belief.estimate, belief.half_widths, 1.0, innovation.region)
    linearise_sensor(plant, sample.reading, innovation)
    for j in range(len(sample.reading)):
        beyond = excess(plant, j, over_box(innovation, j, belief.half_widths), innovation)
        if beyond > 0:
            contradict(j, beyond, belief.audit)
