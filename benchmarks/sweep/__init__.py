"""The public functions and commands, on generated inputs of three sizes, ranked by how slow each is for its input.

inputs.py makes the inputs, calls.py lists what is called on them, and ranking.py times and prints that.
"""

from benchmarks.sweep.ranking import sweep
