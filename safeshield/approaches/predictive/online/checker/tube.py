"""The tube of a plan: where each row can be on the true plant (predictive-proof.md, steps 4 to 6).

The design has summed all that is known in advance (`model.Band`). What is left is the term of the error set,
which changes from one period to the next, and the terms of the plan's variables.
"""

from safeshield.approaches.predictive.online.linalg import add_product, clear, copy, dot
from safeshield.approaches.predictive.online.model import PartGroup
from safeshield.approaches.predictive.online.records import BandTube, Conditions, GroupTube
from safeshield.native import Floats, Out, address, call, items, kernel, row


@kernel
def bound_by_box(group: PartGroup, conditions: Conditions, tube: Out[GroupTube]) -> None:
    """Steps 4 and 5: write each row's fixed margin, |c·Mᵏ·H|·ē + Σ φ(c·Mʲ). Once for each start set."""
    for b in range(len(items(group.bands))):
        band, rows = items(group.bands)[b], items(tube.bands)[b]
        half_widths = items(items(conditions.starts)[band.part].half_widths)
        copy(items(band.steady), rows.fixed_margin)
        add_product(half_widths, band.box_gain, items(rows.fixed_margin))
        is_refined = items(rows.is_refined)
        for r in range(len(is_refined)):
            is_refined[r] = False


@kernel
def refine(group: PartGroup, conditions: Conditions, b: int, r: int, tube: Out[GroupTube]) -> float:
    """Step 4: in row r of band b, put the supremum over the error set itself in place of that over its box.

    That is dear, so it is done only for rows that matter. The tail has no single direction, and keeps the
    box. Returns by how much the row's margin shrank.
    """
    band, rows = items(group.bands)[b], items(tube.bands)[b]
    if items(rows.is_refined)[r] or not band.is_path or r == len(items(band.steady)) - 1:
        return 0.0
    axes = items(items(group.parts)[band.part].states)
    start, direction = items(conditions.starts)[band.part], row(band.direction, r)
    if start.from_filter:
        reach = items(band.settled_reach)[r]
        for i in range(len(axes)):
            reach += abs(direction[i]) * axes[i].unit * items(start.unsettled)[i]
    else:
        query = tube.query
        clear(query.direction)
        for i in range(len(axes)):
            items(query.direction)[axes[i].index] = direction[i]
        call(query.routine, (query.belief, address(query)))
        reach = query.reach
    saving = items(rows.fixed_margin)[r] - items(band.steady)[r] - reach
    saving = saving if saving > 0 else 0.0
    items(rows.fixed_margin)[r] -= saving
    items(rows.margin)[r] -= saving
    items(rows.is_refined)[r] = True
    return saving


@kernel
def widen_tail(margin: float, rows: Out[BandTube]) -> None:
    """Raise the tail's fixed margin to `margin`, if it is less. A wider tube is always sound."""
    fixed = items(rows.fixed_margin)
    fixed[len(fixed) - 1] = max(fixed[len(fixed) - 1], margin)


@kernel
def place_rows(group: PartGroup, conditions: Conditions, variables: Floats, tube: Out[GroupTube]) -> None:
    """Steps 4 to 6 and 10: write the rows' centers and margins, and the slacks, for a group's variables."""
    for b in range(len(items(group.bands))):
        band, rows = items(group.bands)[b], items(tube.bands)[b]
        part = items(group.parts)[band.part]
        own = variables[part.first_variable :]
        clear(rows.center)
        add_product(own, band.nominal, items(rows.center))
        copy(items(rows.fixed_margin), rows.margin)
        add_product(own[part.path_variables :], band.growth, items(rows.margin))
        slack = 0.0
        if band.has_slack:
            start = items(conditions.starts)[band.part]
            half_widths, allowances = items(start.half_widths), items(start.allowances)
            slack = band.least_slack + dot(items(band.slack_per_width), half_widths, len(half_widths))
            slack += dot(items(band.slack_per_allowance), allowances, len(allowances))
            for j in range(part.variables):
                slack += items(band.slack_per_variable)[j] * abs(own[j])
        rows.slack = slack
