"""The subtraction algorithm (paper, §4): β(q, Σ) = β(q, Σ(q)) ⊕ w_φ ⊗ (β(p, Σ) ⊖ β(p, Σ(q))), for p the fallback."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import arange, where
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._circuits.lookups import find_lookups, lookup_terms
from jfail.scheduling._schedules import MINUS_ONE, ONE


def add_ring(builder: Builder) -> None:
    """Needs a ring. The size is O(|E| + Σ_q |Σ̂(q)|), where Σ̂(q) holds the labels of q and of its ancestors."""
    groups, fsa = builder.groups, builder.fsa
    lookups = find_lookups(builder)
    by_label = lookup_terms(builder, lookups, wanted=arange(len(lookups.state)))

    # β(q, Σ), which starts as β(q, Σ(q)).
    totals = builder.new(fsa.num_states)
    builder.add(totals[groups.state], by_label.take(slice(len(groups))))
    builder.add(builder.values, Terms.of(ONE, totals))

    # β(p, Σ(q)).
    overriding = where(groups.overridden >= 0)
    overridden = builder.sum(groups.state[overriding], by_label.take(lookups.at_fallback[overriding]), fsa.num_states)

    failing = fsa.failure_sources
    difference = [Terms.of(ONE, totals[fsa.fallbacks]), Terms.of(MINUS_ONE, builder.slots(overridden)[failing])]
    inherited = builder.sum(np.tile(arange(len(failing)), 2), Terms.joined(difference), len(failing))
    builder.add(totals[failing], Terms(builder.failure_weights(failing), builder.slots(inherited)))
