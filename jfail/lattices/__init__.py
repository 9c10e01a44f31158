"""Speech lattices from disk, under another language model, and back to disk."""

from jfail._files.lattices.lattice import Lattice
from jfail.lattices._files import read, write
from jfail.lattices._rescorer import Rescorer
from jfail.lattices._results import Rescored, TimedWord

__all__ = ["Lattice", "Rescored", "Rescorer", "TimedWord", "read", "write"]
