"""Runs an automaton along a sequence, one position at a time. The CRF and CTC run on this engine too.

The way in:
    _chain.py          the public `Chain`
    _labelled.py       its batches, in any semiring
    _unroll.py         the same sums as an acyclic automaton
    _queries.py        the queries that `Chain`, the CRF and CTC share
    _model.py          the weights and scores that those hand to the engine
On the host:
    _position.py       what one position holds
    _scheduling.py     schedules it, with _packing.py, _transpose.py and _moves.py
One position, with weights:
    _circuit.py        as a circuit
    _transitions.py    as a linear map in either direction, by circuits or by a table
    _arithmetic.py     on probabilities or on logarithms
All the positions:
    _plain_scans.py    the backward algorithm as a plain scan: for other semirings, searches and second derivatives
    _passes.py         the fast forward-backward algorithm, which `Log` sums and their gradients run
    _sub_batches.py    which sequences it takes together
    _loop_inputs.py    how they get there under `vmap`
The answers:
    _sums/             log Z, its gradient and the marginals
    _search/           the best, the k best and random paths
    _cycles/           the sum over paths of every length
"""

from jfail.chain._chain import Chain
from jfail.chain._unroll import unroll

__all__ = ["Chain", "unroll"]
