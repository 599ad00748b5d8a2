"""Operations on convex polygons. Each keeps every point that it should, and may keep more."""

from safeshield.bounds.intervals import Interval
from safeshield.native import Floats, kernel, math, scratch
from safeshield.stages.belief import VERTEX_ROOM, Polygon

MOST_VERTICES = 12
"""What `simplify` leaves. A step adds at most 10, which `VERTEX_ROOM` allows for."""


@kernel
def make_box(half_x: float, half_y: float, polygon: Polygon) -> None:
    polygon.count = 4
    for k in range(4):
        polygon.x[k], polygon.y[k] = half_x if 0 < k < 3 else -half_x, half_y if k > 1 else -half_y


@kernel
def span(values: Floats, count: int) -> Interval:
    low = high = values[0]
    for k in range(1, count):
        low, high = values[k] if values[k] < low else low, values[k] if values[k] > high else high
    return low, high


@kernel
def widen(across: Floats, along: Floats, count: int, radius: float) -> int:
    """Add the segment ±radius on the axis `along`, and return the new count.

    The two sides of the ring move apart. Pass (x, y, radius) for the second axis, and (y, x, −radius) for
    the first, in which the ring runs the other way.
    """
    left = right = 0  # where the side that moves down begins and ends
    for k in range(1, count):
        if across[k] < across[left] or (across[k] == across[left] and (along[k] - along[left]) * radius < 0):
            left = k
        if across[k] > across[right] or (
            across[k] == across[right] and (along[k] - along[right]) * radius > 0
        ):
            right = k
    new_across, new_along, total = scratch(across), scratch(along), 0
    for first, last, shift in ((left, right, -radius), (right, left, radius)):
        k = first
        for _ in range(VERTEX_ROOM):
            new_across[total], new_along[total], total = across[k], along[k] + shift, total + 1
            if across[k] == across[last]:
                break
            k = k + 1 if k + 1 < count else 0
    for k in range(total):
        across[k], along[k] = new_across[k], new_along[k]
    return total


@kernel
def cut(axis: Floats, other: Floats, count: int, side: float, limit: float) -> int:
    """Keep the part in which side·axis ≤ side·limit, and return its count. It is 0 if there is no room."""
    new_axis, new_other, total, before = scratch(axis), scratch(other), 0, count - 1
    for k in range(count):
        if total + 2 > VERTEX_ROOM:
            return 0
        was_out, is_out = side * (axis[before] - limit), side * (axis[k] - limit)
        if (was_out < 0 < is_out) or (is_out < 0 < was_out):
            share = was_out / (was_out - is_out)
            new_axis[total], new_other[total] = limit, other[before] + share * (other[k] - other[before])
            total += 1
        if is_out <= 0:
            new_axis[total], new_other[total], total = axis[k], other[k], total + 1
        before = k
    for k in range(total):
        axis[k], other[k] = new_axis[k], new_other[k]
    return total


@kernel
def simplify(polygon: Polygon) -> bool:
    """Remove edges until few enough are left, each by extending its two neighbours until they meet.

    The edge that adds the least area goes first. Returns False if none can go.
    """
    x, y = polygon.x, polygon.y
    for _ in range(min(polygon.count, VERTEX_ROOM) - MOST_VERTICES):
        count, least, chosen, reach = polygon.count, math.inf, -1, 0.0
        before_x, before_y = x[count - 2] - x[count - 3], y[count - 2] - y[count - 3]
        edge_x, edge_y = x[count - 1] - x[count - 2], y[count - 1] - y[count - 2]
        for k in range(count):  # The edge ends at the vertex before k.
            end = k - 1 if k > 0 else count - 1
            after_x, after_y = x[k] - x[end], y[k] - y[end]
            turn_in, turn_out = before_x * edge_y - before_y * edge_x, edge_x * after_y - edge_y * after_x
            turn = before_x * after_y - before_y * after_x
            if turn_in <= 0 and before_x * edge_x + before_y * edge_y >= 0:  # Its start is no corner.
                least, chosen, reach = -1.0, end, math.nan
            elif turn > 0 and turn_out >= 0 and turn_in > 0 and turn_in * turn_out < least * turn:
                least, chosen, reach = turn_in * turn_out / turn, end, turn_out / turn
            before_x, before_y, edge_x, edge_y = edge_x, edge_y, after_x, after_y
        if chosen < 0:
            return False
        start, earlier = (chosen + count - 1) % count, (chosen + count - 2) % count
        if reach >= 0:
            x[chosen] = x[start] + reach * (x[start] - x[earlier])
            y[chosen] = y[start] + reach * (y[start] - y[earlier])
        for k in range(start, count - 1):
            x[k], y[k] = x[k + 1], y[k + 1]
        polygon.count = count - 1
    return True
