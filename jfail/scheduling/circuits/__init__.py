"""The algorithms whose program is a circuit. Each is a loop over the states that adds nodes to a `Builder`.

The algorithms:
    memo.py           failure expansion and memoization (paper, §3)
    ring.py           subtraction (paper, §4)
    wavefront.py      the default, which needs neither copying nor subtraction
    persistent.py     its form for deep failure trees: a Fenwick tree that is never overwritten
What they are made of:
    builder.py        collects the nodes
    operands.py       the terms that an automaton's arcs and ends give
    lookups.py        the values β(p, a) that a state overrides
    packing.py        sorts the nodes by depth, and packs them into blocks
"""
