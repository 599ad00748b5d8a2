"""The inputs for which a bound holds."""

from safeshield.bounds import intervals
from safeshield.bounds.intervals import Span
from safeshield.native import Floats, Items, Record, array, kernel


class Window(Record):
    """A box of inputs, and the input u₀ in it near which bounds are tightest. Formulas write u = u₀ + δ."""

    inputs: Items[Span] = array("inputs")
    reference: Floats = array("inputs")


@kernel
def close_on(known: Floats, window: Window) -> None:
    """Make the window one known input."""
    for i in range(len(known)):
        window.reference[i] = known[i]
        intervals.store(window.inputs[i], (known[i], known[i]))
