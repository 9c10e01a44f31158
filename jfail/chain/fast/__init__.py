"""A batch's log Z, and its derivatives, which are the marginals.

partition.py    the way in, and the rule that gives `jax.grad` the marginals
attempts.py     computes them on probabilities, and again on logarithms where that was not enough
floors.py       the proof that it was
results.py      what is asked for, and what comes back
"""
