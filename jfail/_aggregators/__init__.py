"""The aggregators other than the Fenwick tree of `jfail.fenwick`, and what they all have in common.

interface.py   what the general algorithm asks of any aggregator
ring.py        aggregators that subtract, or subtract and divide
rebuild.py     copies a Fenwick tree and rebuilds it in linear time
"""
