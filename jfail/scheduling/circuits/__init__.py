"""The algorithms whose program is a circuit. Each is a loop over the states that adds nodes to a `Builder`.

plan.py is the way in. The algorithms:
    memo.py           failure expansion and memoization (paper, §3)
    ring.py           subtraction (paper, §4)
    wavefront.py      what "auto" usually picks, which needs neither copying nor subtraction
    persistent.py     its form for deep failure trees: a Fenwick tree that is never overwritten
What they are made of:
    builder.py        collects the nodes
    operands.py       the terms that an automaton's arcs and ends give
    lookups.py        the values β(p, a) that a state overrides
    packing.py        sorts the nodes by depth, and packs them into blocks
"""

from jfail.scheduling.circuits.builder import FAN_IN, Builder, build, finished_nodes, mark, pop_into, pop_slot, push
from jfail.scheduling.circuits.lookups import find_lookups
from jfail.scheduling.circuits.memo import inherited_arcs
from jfail.scheduling.circuits.operands import WeightSlots
from jfail.scheduling.circuits.packing import cost_in_nodes, count_blocks, leveled, pack, require_few_slots
from jfail.scheduling.circuits.wavefront import add_wavefront
