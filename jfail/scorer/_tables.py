"""A deterministic automaton's arcs, sorted for searching."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.arrays import arange, chain_sums, offsets, pair_keys, run_starts, sort_order, where
from jfail._base.errors import JfailError
from jfail._base.pytrees import static
from jfail.automaton import EPSILON, Automaton, fallback_table, sizes_of, starts_of
from jfail.ngrams._marks import Marks
from jfail.weights import Sizes

SHALLOW = 8
"""Up to this depth of failure chain, each depth gets code of its own."""


def bucket_of(labels: Any, degrees: Any) -> Any:
    """Fibonacci hashing, the same in NumPy and in JAX. The top 16 bits of the product are scaled to the degree."""
    hashed = (labels.astype(np.uint32) * np.uint32(0x9E3779B1)) >> 16
    return ((hashed * degrees.clip(0, 0xFFFF).astype(np.uint32)) >> 16).astype(np.int32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tables:
    """Each state's arcs are hashed into as many buckets as it has arcs, and sorted by label within those.

    A *place* is an arc's rank in that order. One more place, the last, stands for no arc.

    Attributes:
        bounds: [states + 1] where each state's places, and its buckets, start.
        buckets: [places + 1] where each one's places start.
        labels: [places].
        targets: [places].
        arcs: [places] the index of each one's weight.
        root_row: [labels] the place of each at the root, if there is only one; else None.
        fallbacks: [states] a root's is itself.
        failures: [states] the index of each one's failure weight.
        depths: [states] how many failure arcs lead down from each.
        start: the initial state.
        opened: the state that it acts as: the same, or the one after `marks.begin`.
        widths: for each depth, the most arcs of a state; or one figure for all depths if that is over `SHALLOW`.
        fullest: the most arcs in a bucket.
    """

    bounds: Any
    buckets: Any
    labels: Any
    targets: Any
    arcs: Any
    root_row: Any
    fallbacks: Any
    failures: Any
    depths: Any
    start: int = static()
    opened: int = static()
    widths: tuple[int, ...] = static()
    fullest: int = static()
    deepest: int = static()
    sizes: Sizes = static()
    num_labels: int = static()
    marks: Marks = static()
    begin_label: int = static()

    @property
    def nowhere(self) -> int:
        return self.sizes.arcs

    def acting(self, states: jax.Array) -> jax.Array:
        """The states whose arcs are read. One that is out of range reads those of state 0."""
        return jnp.where(states == self.start, self.opened, states.clip(0))

    @classmethod
    def of(cls, model: Automaton, marks: Marks, remedy: str) -> Tables:
        """`remedy` ends the message that refuses a model."""

        def refusal(reason: str, hint: str = "") -> JfailError:
            return JfailError(f"The model {reason}, so a sentence has no one path to follow. {hint}{remedy}.")

        starts, count, num_labels = starts_of(model), model.num_states, len(model.symbols)
        if len(starts) != 1:
            raise refusal(f"has {len(starts)} initial states")
        if len(epsilons := where(model.labels == EPSILON)):
            hint = "If they are backoff arcs, read them as such: `failure_label=0`, or --failure-label=0. "
            raise refusal(f"has epsilon arcs, such as one from state {model.sources[epsilons[0]]}", hint)
        degrees = np.bincount(model.sources, minlength=count).astype(np.int32)
        bounds = offsets(degrees)
        buckets = bounds[model.sources] + bucket_of(model.labels, degrees[model.sources])
        keys, filled = pair_keys(buckets, model.labels, num_labels), np.bincount(buckets, minlength=model.num_arcs + 1)
        order = sort_order(keys)
        if len(twice := order[~run_starts(keys[order])]):
            label = model.symbols[model.labels[twice[0]]]
            raise refusal(f"has several arcs on {label!r} from state {model.sources[twice[0]]}")
        fallback, failures = fallback_table(model)
        depths = chain_sums(fallback, fallback >= 0).astype(np.int32)
        labels, roots = np.append(model.labels[order], np.int32(-1)), where(fallback < 0)
        root_row, widths = None, np.zeros(int(depths.max()) + 1, degrees.dtype)
        # A row would dwarf the automaton if its labels were a few out of a vast range.
        if len(roots) == 1 and 0 < num_labels <= 4 * model.num_arcs + 64:
            root_row, own = np.full(num_labels, model.num_arcs, np.int32), arange(*bounds[roots[0] : roots[0] + 2])
            root_row[labels[own]], degrees[roots[0]] = own, 0
        np.maximum.at(widths, depths, degrees)
        return cls(
            bounds,
            offsets(filled),
            labels,
            np.append(model.targets[order], np.int32(0)),
            np.append(order, np.int32(0)),
            root_row,
            np.where(fallback < 0, arange(count), fallback),
            failures.clip(0),
            depths,
            int(starts[0]),
            int(starts[0] if marks.begin < 0 else model.targets[marks.begin]),
            tuple(widths.tolist()) if len(widths) <= SHALLOW + 1 else (int(widths.max()),),
            int(filled.max()),
            len(widths) - 1,
            sizes_of(model),
            num_labels,
            marks,
            -1 if marks.begin < 0 else int(model.labels[marks.begin]),
        )
