"""N-gram models as automata with failure arcs: building them, finding their histories, and normalising them."""

from typing import TYPE_CHECKING

from jfail._base.exports import imported_on_use

if TYPE_CHECKING:
    from jfail.ngrams._backoff import Backoff
    from jfail.ngrams._histories import histories
    from jfail.ngrams._phrases import phrases

__all__ = ["Backoff", "histories", "phrases"]

# Reading a model needs only the light modules here, and `Backoff` would bring in the scheduler and SciPy.
__getattr__ = imported_on_use(__name__, {"Backoff": "_backoff", "histories": "_histories", "phrases": "_phrases"})
