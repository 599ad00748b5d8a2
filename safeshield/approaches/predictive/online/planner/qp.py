"""Goldfarb and Idnani's dual active-set method, for a program whose cuts arrive a few at a time.

    minimise Σ ((variable − target)/scale)²   subject to   normal·variables ≤ bound, for each cut

It starts at the target and takes in one broken cut at a time, so after new cuts it goes on where it stopped.
"""

from safeshield.approaches.predictive.online.linalg import copy, dot
from safeshield.native import Grid, Out, Record, Table, grid, items, kernel, math, row, table, vectorised

NO_CUT = -1

_TOLERANCE = 1e-9  # by how much a cut may be broken
_DEPENDENT = 1e-20  # the share of a normal's square that is left when it is in the active normals' span
_CANCELLED = 1e-4  # a share so small that the projection has lost digits, and is repeated
_STEPS_PER_VARIABLE = 8  # cuts that `solve` takes in before it gives up


class QuadraticProgram(Record):
    """The program, its solution so far, and the factorisation of its active cuts."""

    target: Table[float] = table("unknowns")
    scale: Table[float] = table("unknowns")  # 0 holds a variable at its target
    farthest: float  # the `distance` at which the solver gives up
    cut_count: int
    next_slot: int  # where the next cut goes
    normals: Grid = grid("cuts", "unknowns")
    bounds: Table[float] = table("cuts")

    variables: Table[float] = table("unknowns")
    is_active: Table[bool] = table("cuts")
    blocking_cut: int  # the one that could not be met, or `NO_CUT`

    active_count: int
    active: Table[int] = table("unknowns")  # the active cuts, in the order of the rows below
    multipliers: Table[float] = table("unknowns")
    basis: Grid = grid("unknowns", "unknowns")  # orthonormal rows that span the active normals times `scale`
    triangle: Grid = grid("unknowns", "unknowns")  # row j has active normal j's coordinates in that basis
    rates: Table[float] = table("unknowns")  # at which the multipliers fall as a new cut's rises


@kernel
def drop_cuts(program: Out[QuadraticProgram]) -> None:
    program.cut_count = program.next_slot = 0


@kernel
def restart(program: Out[QuadraticProgram]) -> None:
    """Go back to the target, and keep the cuts."""
    copy(items(program.target), program.variables)
    for k in range(program.cut_count):
        items(program.is_active)[k] = False
    program.active_count = 0
    program.blocking_cut = NO_CUT


@kernel
def open_cut(program: Out[QuadraticProgram]) -> int:
    """The slot of a new cut, with a normal of 0. When all are taken, it replaces the oldest inactive one."""
    is_active, slot = items(program.is_active), program.next_slot
    for _ in range(len(is_active)):
        if not (slot < program.cut_count and is_active[slot]):
            break
        slot = (slot + 1) % len(is_active)
    program.next_slot = (slot + 1) % len(is_active)
    program.cut_count = max(program.cut_count, slot + 1)
    is_active[slot] = False
    normal = row(program.normals, slot)
    for i in range(program.normals.columns):
        normal[i] = 0.0
    return slot


@vectorised
def solve(program: Out[QuadraticProgram]) -> bool:
    """Move the variables on until they meet every cut. Returns False if none do."""
    variables, is_active, bounds = items(program.variables), items(program.is_active), items(program.bounds)
    for _ in range(_STEPS_PER_VARIABLE * len(variables)):
        worst_excess = _TOLERANCE
        worst_cut = NO_CUT
        for k in range(program.cut_count):
            if not is_active[k]:
                excess = dot(row(program.normals, k), variables, len(variables)) - bounds[k]
                if excess > worst_excess:
                    worst_excess = excess
                    worst_cut = k
        if worst_cut == NO_CUT:
            return True
        if not (_activate(worst_cut, worst_excess, program) and distance(program) < program.farthest):
            program.blocking_cut = worst_cut
            break
    return False


@kernel
def distance(program: QuadraticProgram) -> float:
    """The farthest that a variable with a scale of 1 is from its target."""
    variables, target, scale = items(program.variables), items(program.target), items(program.scale)
    most = 0.0
    for i in range(len(variables)):
        most = max(most, abs(variables[i] - target[i]) if scale[i] == 1 else 0.0)
    return most


@kernel
def _activate(cut: int, excess: float, program: Out[QuadraticProgram]) -> bool:
    """Move to where a cut that is broken by `excess` just holds. Returns False if it cannot.

    An active cut whose multiplier falls to 0 on the way is released.
    """
    variables, scale = items(program.variables), items(program.scale)
    multipliers, rates = items(program.multipliers), items(program.rates)
    multiplier = 0.0
    for _ in range(program.active_count + 1):
        used = program.active_count
        square = _project(cut, program)
        direction, coordinates = row(program.basis, used), row(program.triangle, used)
        full_step = excess / square if square > 0 and used < len(variables) - 1 else math.inf
        step = full_step
        leaving = -1
        for j in range(used - 1, -1, -1):
            total = coordinates[j]
            for k in range(j + 1, used):
                total -= row(program.triangle, k)[j] * rates[k]
            rates[j] = total / row(program.triangle, j)[j]
            if rates[j] > 0 and multipliers[j] < step * rates[j]:
                step = multipliers[j] / rates[j]
                leaving = j
        if not step < math.inf:
            return False
        for j in range(used):
            multipliers[j] -= step * rates[j]
        multiplier += step
        if full_step < math.inf:
            excess -= step * square
            for i in range(len(variables)):
                variables[i] -= step * direction[i] * scale[i]
        if leaving < 0:
            coordinates[used] = math.sqrt(square)
            for i in range(len(variables)):
                direction[i] /= coordinates[used]
            items(program.active)[used] = cut
            items(program.is_active)[cut] = True
            multipliers[used] = multiplier
            program.active_count += 1
            return True
        _release(leaving, program)
    return False


@vectorised
def _project(cut: int, program: Out[QuadraticProgram]) -> float:
    """Split a cut's scaled normal, by Gram and Schmidt, into its coordinates in the basis and the rest.

    They go to the next free rows of `triangle` and `basis`. Returns the rest's squared length, or 0 if it is
    lost in rounding.
    """
    used, count = program.active_count, program.basis.columns
    normal, scale = row(program.normals, cut), items(program.scale)
    rest, coordinates = row(program.basis, used), row(program.triangle, used)
    for i in range(count):
        rest[i] = normal[i] * scale[i]
        coordinates[i] = 0.0
    whole = left = dot(rest, rest, count)
    for _ in range(2):
        for j in range(used):
            axis = row(program.basis, j)
            share = dot(axis, rest, count)
            coordinates[j] += share
            for i in range(count):
                rest[i] -= share * axis[i]
        left = dot(rest, rest, count)
        if left > _CANCELLED * whole:
            break
    return left if left > _DEPENDENT * whole else 0.0


@kernel
def _release(leaving: int, program: Out[QuadraticProgram]) -> None:
    """Drop an active cut, and make `triangle` triangular again by Givens rotations."""
    active, multipliers = items(program.active), items(program.multipliers)
    items(program.is_active)[active[leaving]] = False
    program.active_count -= 1
    for j in range(leaving, program.active_count):
        active[j] = active[j + 1]
        multipliers[j] = multipliers[j + 1]
        moved = row(program.triangle, j + 1)
        length = math.sqrt(moved[j] ** 2 + moved[j + 1] ** 2)
        cosine, sine = moved[j] / length, moved[j + 1] / length
        for k in range(j, program.active_count):
            pair = row(program.triangle, k + 1)[j:]
            pair[0], pair[1] = cosine * pair[0] + sine * pair[1], cosine * pair[1] - sine * pair[0]
        upper, lower = row(program.basis, j), row(program.basis, j + 1)
        for i in range(program.basis.columns):
            upper[i], lower[i] = cosine * upper[i] + sine * lower[i], cosine * lower[i] - sine * upper[i]
        for i in range(j + 1):
            row(program.triangle, j)[i] = moved[i]
