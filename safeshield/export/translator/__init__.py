"""From kernels to C99, by their syntax trees. It knows nothing of shields.

A kernel is translated once for each set of argument types that it is called with. The types (`types.py`)
carry what is known before the program runs: every array's shape, and the range of every integer and flag of
the model. So a branch that the model rules out is left out, a call by address becomes a call by name, and
most loops have a number for a bound. Arithmetic on floats is copied as it stands, in the same order.
"""

from safeshield.export.translator.program import Program
from safeshield.export.translator.types import Untranslatable

__all__ = ["Program", "Untranslatable"]
