"""Paths along a chain. A backward pass comes first, and its values then guide a beam exactly (`paths/_beam.py`).

beam.py          the k best paths, or random ones, with their scores
hypotheses.py    moves the beam past one position
options.py       lists the arcs that a state can take
"""
