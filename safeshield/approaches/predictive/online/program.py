"""Goldfarb and Idnani's dual method, for a program whose cuts arrive a few at a time.

It only proposes numbers. A plan counts once `scan` has checked every row, so no proof rests on this file.
"""

from safeshield.approaches.predictive.online.records import Program
from safeshield.native import Floats, items, kernel, math

_TOLERANCE = 1e-9
_DEPENDENT = 1e-20  # the share of a normal's square that is left when it is in the active normals' span


@kernel
def dot(first: Floats, second: Floats, count: int) -> float:
    even, odd = 0.0, first[count - 1] * second[count - 1] if count % 2 else 0.0
    for i in range(count // 2):
        even += first[2 * i] * second[2 * i]
        odd += first[2 * i + 1] * second[2 * i + 1]
    return even + odd


@kernel
def restart(program: Program) -> None:
    """Go back to the aim, and keep the cuts."""
    numbers, aim, cuts = items(program.numbers), items(program.aim), items(program.cuts)
    for i in range(program.count):
        numbers[i] = aim[i]
    for k in range(program.cut_count):
        cuts[k].active = False
    program.active_count, program.blocked = 0, -1


@kernel
def open_cut(program: Program, constraint: int) -> int:
    """The place of a new cut, with a normal of 0. When all are taken, it replaces the oldest idle one."""
    cuts, normals, place = items(program.cuts), items(program.normals), program.next_cut
    while place < program.cut_count and cuts[place].active:
        place = (place + 1) % len(cuts)
    program.next_cut, program.cut_count = (place + 1) % len(cuts), max(program.cut_count, place + 1)
    cuts[place].active, cuts[place].constraint = False, constraint
    for i in range(program.count):
        normals[place * program.count + i] = 0.0
    return place


@kernel
def solve(program: Program) -> bool:
    """Move the numbers on until they meet every cut. Returns False if none do."""
    numbers, cuts, normals = items(program.numbers), items(program.cuts), items(program.normals)
    count = program.count
    for _ in range(8 * count):
        worst, place = _TOLERANCE, -1
        for k in range(program.cut_count):
            if not cuts[k].active:
                excess = dot(normals[k * count :], numbers, count) - cuts[k].bound
                if excess > worst:
                    worst, place = excess, k
        if place < 0:
            return True
        if not (_enforce(program, place, worst) and wildness(program) < program.wildest):
            program.blocked = place
            break
    return False


@kernel
def wildness(program: Program) -> float:
    """How far from its aim a number of the plan's shape is. 1 is about all of an input's range, or a room."""
    numbers, aim, most = items(program.numbers), items(program.aim), 0.0
    for i in range(program.count):
        most = max(most, abs(numbers[i] - aim[i]) if items(program.freedom)[i] == 1 else 0.0)
    return most


@kernel
def _enforce(program: Program, place: int, excess: float) -> bool:
    """Make a broken cut active. Row j of `triangle` has active normal j's coordinates in `basis`."""
    numbers, freedom, active = items(program.numbers), items(program.freedom), items(program.active)
    multipliers, ratios = items(program.multipliers), items(program.ratios)
    basis, triangle, count = items(program.basis), items(program.triangle), program.count
    normal, multiplier = items(program.normals)[place * count :], 0.0
    while True:
        used = program.active_count
        rest, along = basis[used * count :], triangle[used * count :]
        for i in range(count):
            rest[i], along[i] = normal[i] * freedom[i], 0.0
        whole = left = dot(rest, rest, count)
        for _ in range(2):  # A second pass restores what cancellation lost.
            for j in range(used):
                axis = basis[j * count :]
                share = dot(axis, rest, count)
                along[j] += share
                for i in range(count):
                    rest[i] -= share * axis[i]
            left = dot(rest, rest, count)
            if left > 1e-4 * whole:
                break
        full = excess / left if left > _DEPENDENT * whole and used < count - 1 else math.inf
        step, leaving = full, -1
        for j in range(used - 1, -1, -1):
            total = along[j]
            for k in range(j + 1, used):
                total -= triangle[k * count + j] * ratios[k]
            ratios[j] = total / triangle[j * count + j]
            if ratios[j] > 0 and multipliers[j] < step * ratios[j]:
                step, leaving = multipliers[j] / ratios[j], j
        if not step < math.inf:
            return False
        for j in range(used):
            multipliers[j] -= step * ratios[j]
        multiplier += step
        if full < math.inf:
            excess -= step * left
            for i in range(count):
                numbers[i] -= step * rest[i] * freedom[i]
        if leaving < 0:
            along[used] = math.sqrt(left)
            for i in range(count):
                rest[i] /= along[used]
            active[used], multipliers[used], program.active_count = place, multiplier, used + 1
            items(program.cuts)[place].active = True
            return True
        _release(program, leaving)


@kernel
def _release(program: Program, leaving: int) -> None:
    """Drop an active cut, and rotate the basis so that `triangle` is triangular again."""
    active, multipliers = items(program.active), items(program.multipliers)
    basis, triangle, count = items(program.basis), items(program.triangle), program.count
    items(program.cuts)[active[leaving]].active = False
    program.active_count -= 1
    for j in range(leaving, program.active_count):
        active[j], multipliers[j] = active[j + 1], multipliers[j + 1]
        at = (j + 1) * count + j
        length = math.sqrt(triangle[at] ** 2 + triangle[at + 1] ** 2)
        cosine, sine = triangle[at] / length, triangle[at + 1] / length
        for k in range(j, program.active_count):
            at = (k + 1) * count + j
            first, second = triangle[at], triangle[at + 1]
            triangle[at], triangle[at + 1] = cosine * first + sine * second, cosine * second - sine * first
        upper, lower = basis[j * count :], basis[(j + 1) * count :]
        for i in range(count):
            upper[i], lower[i] = cosine * upper[i] + sine * lower[i], cosine * lower[i] - sine * upper[i]
        for i in range(j + 1):
            triangle[j * count + i] = triangle[(j + 1) * count + i]
