"""What all observers share: the error's dynamics and the residual, each as a matrix plus a bounded rest.

next error = A·e + w,  |w| ≤ spill                residual = C·e + v,  |v| ≤ doubt
"""

import math

from safeshield._native import Record, call, combine, kernel, scratch, scratch_row
from safeshield.bounds import intervals
from safeshield.bounds.reach import enclose_reach, extent, project, set_box

_FLOAT32 = 2.0**-23  # a reading may have been rounded to single precision


@kernel
def predict(shield: Record) -> None:
    """Carry the estimate and the generators over one period. The error set is then theirs plus `spill`."""
    belief, motion = shield.belief, shield.motion
    for i in range(len(shield.input)):
        shield.hold.reference[i] = shield.input[i]
        intervals.store(shield.hold.window[i], (shield.input[i], shield.input[i]))
    while not _linearise_motion(shield):
        if not belief.guaranteed:
            _stand_still(shield)
            break
        belief.guaranteed = False  # A singularity in the set: go on from the estimate alone.
    for i in range(len(belief.estimate)):
        belief.estimate[i] = motion.next[i]
    belief.coarse = False
    transform(motion.matrix, belief.generators)
    measure_widths(belief)
    for i in range(len(belief.estimate)):
        belief.half_widths[i] += motion.spill[i]


@kernel
def _linearise_motion(shield: Record) -> bool:
    belief, motion = shield.belief, shield.motion
    set_box(belief, 1.0 if belief.guaranteed else 0.0)
    total = 0.0 if enclose_reach(shield) else math.nan
    call(shield.plant.transition, (shield,))
    for i in range(len(belief.estimate)):
        motion.next[i] += intervals.middle(motion.remainder[i])
        motion.spill[i] = (
            intervals.radius(motion.remainder[i])
            + _split(belief, motion.slopes, motion.matrix, i)
            + intervals.PAD * (1 + abs(motion.next[i]))
        )
        total += motion.spill[i]
    return math.isfinite(total)


@kernel
def _split(belief: Record, slopes: Record, matrix: Record, row: int) -> float:
    """Put the middle of the slopes in the matrix, and return the linearisation remainder that this leaves."""
    remainder = 0.0
    for k in range(len(belief.estimate)):
        matrix[row, k] = intervals.middle(slopes[row, k])
        remainder += intervals.radius(slopes[row, k]) * belief.half_widths[k]
    return remainder


@kernel
def _stand_still(shield: Record) -> None:
    for i in range(len(shield.motion.next)):
        shield.motion.next[i] = shield.belief.estimate[i]
        shield.motion.spill[i] = shield.belief.half_widths[i] * shield.plant.dt
        for k in range(len(shield.motion.next)):
            shield.motion.matrix[i, k] = 1.0 if i == k else 0.0


@kernel
def transform(matrix: Record, generators: Record) -> None:
    """generators = matrix·generators."""
    size, count = generators.shape
    product = scratch(generators)
    for i in range(size):
        combine(matrix[i], generators, product[i])
    for i in range(size):
        for k in range(count):
            generators[i, k] = product[i, k]


@kernel
def measure_widths(belief: Record) -> None:
    """Set the half-widths from the generators."""
    for i in range(len(belief.estimate)):
        belief.half_widths[i] = extent(belief, belief.generators[i])


@kernel
def compare(shield: Record) -> None:
    """Form the residual of the reading, and check each channel against the error set."""
    belief, sensor = shield.belief, shield.sensor
    first = belief.steps == 0
    set_box(belief, 1.0 if belief.guaranteed or first else 0.0)
    call(shield.plant.sense, (shield,))
    for j in range(len(sensor.reading)):
        sensor.residual[j] = sensor.reading[j] - sensor.expected[j]
        sensor.doubt[j] = sensor.noise[j].high + _split(belief, sensor.slopes, sensor.matrix, j)
        sensor.doubt[j] += _FLOAT32 * abs(sensor.reading[j]) + intervals.PAD
        sensor.usable[j] = math.isfinite(
            sensor.residual[j] + sensor.doubt[j] + intervals.radius(sensor.values[j])
        )
    pulls = scratch_row(belief.generators)
    for j in range(len(sensor.reading)):
        explained = 0.0  # the largest |C·e|
        for i in range(len(belief.estimate)):
            if not math.isfinite(sensor.matrix[j, i]):
                sensor.matrix[j, i] = 0.0
            explained += abs(sensor.matrix[j, i]) * shield.motion.spill[i]
        project(belief, sensor.matrix[j], pulls)
        explained += extent(belief, pulls)
        excess = abs(sensor.residual[j]) - explained - sensor.doubt[j]
        if not sensor.usable[j]:
            sensor.residual[j], sensor.doubt[j] = 0.0, explained
        elif excess > 0 and (shield.observer.guaranteed or first):
            shield.verdict.bounds_broken |= belief.guaranteed or belief.fresh
            belief.guaranteed = False
            _recover(shield, j, math.copysign(excess, sensor.residual[j]))


@kernel
def _recover(shield: Record, channel: int, excess: float) -> None:
    """Move the estimate just far enough to explain the reading, and widen the set by as much."""
    row, length = shield.sensor.matrix[channel], 0.0
    for i in range(len(row)):
        length += row[i] ** 2
    for i in range(len(row)):
        if row[i] != 0:
            move = excess * row[i] / length
            _move_estimate(shield, i, move)
            shield.motion.spill[i] += abs(move)


@kernel
def _move_estimate(shield: Record, state: int, move: float) -> None:
    shield.belief.estimate[state] += move
    for j in range(len(shield.sensor.reading)):
        if shield.sensor.usable[j]:
            shield.sensor.residual[j] -= shield.sensor.matrix[j, state] * move


@kernel
def narrow(shield: Record) -> None:
    """Shrink the box estimate ± `spill` to what the first reading leaves possible."""
    sensor, widths = shield.sensor, shield.motion.spill
    for j in range(len(sensor.reading)):
        for i in range(len(widths)):
            slope = sensor.matrix[j, i]
            if slope == 0 or not sensor.usable[j]:
                continue
            others = sensor.doubt[j]
            for k in range(len(widths)):
                others += 0.0 if k == i else abs(sensor.matrix[j, k]) * widths[k]
            low = max(-widths[i], sensor.residual[j] / slope - others / abs(slope))
            high = min(widths[i], sensor.residual[j] / slope + others / abs(slope))
            if low > high:  # Each channel fits the start set, but together they do not.
                shield.verdict.bounds_broken |= shield.belief.fresh
                shield.belief.guaranteed = False
            else:
                _move_estimate(shield, i, (low + high) / 2)
                widths[i] = (high - low) / 2


@kernel
def correct(shield: Record) -> None:
    """Apply `observer.gain`. The new error is closed·(A·e) plus a point of the zonotope `sources`."""
    observer, sensor = shield.observer, shield.sensor
    size, channels = observer.gain.shape
    for i in range(size):
        for k in range(size):
            entry = 1.0 if i == k else 0.0
            for j in range(channels):
                entry -= observer.gain[i, j] * sensor.matrix[j, k]
            observer.closed[i, k] = entry
            observer.sources[i, k] = entry * shield.motion.spill[k]
        for j in range(channels):
            shield.belief.estimate[i] += observer.gain[i, j] * sensor.residual[j]
            observer.sources[i, size + j] = observer.gain[i, j] * sensor.doubt[j]
