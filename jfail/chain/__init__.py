"""Runs an automaton along a sequence, one position at a time. The CRF and CTC run on this engine too.

To understand it, read these two:
    reference.py     the backward algorithm as one plain scan, which JAX differentiates
    partition.py     the seam that chooses between that and `fast/`, which gives the same answers sooner
What they take:
    _inputs.py       the weights and the scores of a batch
    _position.py     the automaton, as planned by `planning/` on the host
    _circuit.py      multiplies a vector by its matrix of transitions
Other questions:
    search/          the k best and random paths
    closure/         the sum over paths of every length
The way in:
    _queries.py      the queries that `Chain`, the CRF and CTC share
    _chain.py        the public `Chain`, with its batches in _labelled.py
    _total.py        the public `total`
    _unroll.py       the same sums as an acyclic automaton
"""

from jfail.chain import _queries as queries, partition
from jfail.chain._chain import Chain
from jfail.chain._inputs import ChainInputs, gather_per_sequence
from jfail.chain._position import Position
from jfail.chain._queries import Sequences, batch_axes, extra_and_batch_axes, with_mask
from jfail.chain._total import total
from jfail.chain._unroll import unroll
from jfail.chain.planning.schedule import schedule_position
