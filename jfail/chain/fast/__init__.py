"""The fast kernel: forward-backward on probabilities. It changes no answer, and only `partition.py` imports it.

sums.py           log Z and the marginals, and the rule that gives `jax.grad` the expected counts
attempts.py       computes them on probabilities, and again on logarithms where that was not enough
floors.py         the proof that it was
passes.py         the backward and the forward pass
transitions.py    one position as a linear map, by its circuit or by a table
arithmetic.py     on probabilities or on logarithms
sub_batches.py    which sequences run together, and over which positions
batch.py          how they get there under `vmap`
results.py        what is asked for, and what comes back
best.py           the best path, from the same backward pass
"""

from jfail.chain.fast.best import best_labels
from jfail.chain.fast.sub_batches import SUB_BATCH_SIZE
from jfail.chain.fast.sums import log_partition, marginals

__all__ = ["SUB_BATCH_SIZE", "best_labels", "log_partition", "marginals"]
