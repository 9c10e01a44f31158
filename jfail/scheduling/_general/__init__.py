"""The host's part of the paper's general algorithm (§6): it turns an automaton's topology into a `Traversal`.

order.py        a compatible order of the states, and the Visit and Leave operations that it leads to
splitting.py    where to copy an aggregator instead of updating it in place
memory.py       where each aggregator and its undo stack lie
steps.py        cuts the operations into the steps of the scan
long_sums.py    the table of steps, and the few more that keep long sums accurate
plan.py         puts those together, for a batch
addresses.py    the slots that a step reads and writes; this one file runs inside the scan
"""
