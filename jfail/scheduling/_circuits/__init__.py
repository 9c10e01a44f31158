"""The algorithms whose program is a circuit. Each is a function that adds nodes to a `Builder`.

The algorithms:
    memo.py           failure expansion and memoization (paper, §3)
    ring.py           subtraction (paper, §4)
    wavefront.py      the default, which needs neither copying nor subtraction
What they are made of:
    lookups.py        the values β(p, a) that a state overrides
    complements.py    sums of a list with some items left out
    persistent.py     a Fenwick tree that is never overwritten
    builder.py        collects the nodes
    packing.py        sorts them by depth, and packs them into blocks
"""
