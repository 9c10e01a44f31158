"""Speech lattices from disk, under another language model, and back to disk."""

# _files.py           `read` and `write`, for every format in `jfail._files.lattices`
# _rescorer.py        takes the old scores out, and gathers lattices into batches
# _results.py         runs a batch under the new model, and answers questions about each lattice
# _vocabulary.py      what a model makes of a lattice's words
# _splitting.py       puts a model's scores on the links, with _determinised.py

from jfail._files.lattices.lattice import Lattice
from jfail.lattices._files import FOR_LATTICES, lattice_of, output_format, read, write, writer
from jfail.lattices._rescorer import Rescorer
from jfail.lattices._results import BATCH_SIZE, Rescored, TimedWord

__all__ = ["Lattice", "Rescored", "Rescorer", "TimedWord", "read", "write"]
