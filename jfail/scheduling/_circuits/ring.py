"""The subtraction algorithm (paper, §4): β(q, Σ) = β(q, Σ(q)) ⊕ w_φ ⊗ (β(p, Σ) ⊖ β(p, Σ(q))), for p the fallback."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import arange, where
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._circuits.lookups import find_lookups, lookup_terms
from jfail.scheduling._schedules import MINUS_ONE, ONE


def add_ring(builder: Builder) -> None:
    """Needs a ring. Size O(|E| + Σ_q |Σ̂(q)|), where Σ̂(q) holds the labels of q and of its ancestors."""
    groups, fsa = builder.groups, builder.fsa
    lookups = find_lookups(builder)
    terms = lookup_terms(builder, lookups, arange(len(lookups.state)))
    totals = builder.new(fsa.num_states)
    builder.add(totals[groups.state], terms.take(slice(len(groups))))
    builder.add(builder.values, Terms.of(ONE, totals))

    overriding, failing = where(groups.overridden >= 0), fsa.failure_sources
    replaced = builder.sum(groups.state[overriding], terms.take(lookups.below[overriding]), fsa.num_states)
    difference = [Terms.of(ONE, totals[fsa.fallbacks]), Terms.of(MINUS_ONE, builder.slots(replaced)[failing])]
    inherited = builder.sum(np.tile(arange(len(failing)), 2), Terms.joined(difference), len(failing))
    builder.add(totals[failing], Terms(builder.failure_weights(failing), builder.slots(inherited)))
