"""A deterministic automaton's arcs, sorted for searching."""

from __future__ import annotations

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.arrays import arange, chain_sums, offsets, pair_keys, run_starts, sort_order, where
from jfail._base.errors import JfailError
from jfail._base.pytrees import static
from jfail._base.values import Array
from jfail.automaton import EPSILON, Automaton, fallback_table, sizes_of, starts_of
from jfail.ngrams import Marks
from jfail.weights import Sizes

_Array = TypeVar("_Array", jax.Array, np.ndarray)

SHALLOW = 8
"""Up to this depth of failure chain, each depth gets code of its own."""


def bucket_of(labels: _Array, degrees: _Array) -> _Array:
    """Hashes each label into `degrees` buckets, alike in NumPy and JAX. It is Fibonacci hashing, on the top 16 bits."""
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
        deepest: the greatest of `depths`.
        begin_label: the label of `marks.begin`, or -1.
    """

    bounds: Array
    buckets: Array
    labels: Array
    targets: Array
    arcs: Array
    root_row: Array | None
    fallbacks: Array
    failures: Array
    depths: Array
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
        """The place that stands for no arc."""
        return self.sizes.arcs

    def reading_from(self, states: jax.Array) -> jax.Array:
        """Returns the states whose arcs these read: `opened` for the start, and state 0 for one that is invalid."""
        return jnp.where(states == self.start, self.opened, states.clip(0))

    @classmethod
    def of(cls, model: Automaton, marks: Marks, remedy: str) -> Tables:
        """Builds the tables, or refuses a model that is not deterministic with a message that ends in `remedy`."""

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
        bucket_sizes = np.bincount(buckets, minlength=model.num_arcs + 1)
        keys = pair_keys(buckets, model.labels, num_labels)
        order = sort_order(keys)
        if len(twice := order[~run_starts(keys[order])]):
            label = model.symbols[model.labels[twice[0]]]
            raise refusal(f"has several arcs on {label!r} from state {model.sources[twice[0]]}")
        labels = np.append(model.labels[order], np.int32(-1))

        fallback, failures = fallback_table(model)
        depths, roots = chain_sums(fallback, fallback >= 0).astype(np.int32), where(fallback < 0)
        root_row = None
        # A row would dwarf the automaton if its labels were a few out of a vast range.
        if len(roots) == 1 and 0 < num_labels <= 4 * model.num_arcs + 64:
            places = arange(bounds[roots[0]], bounds[roots[0] + 1])
            root_row = np.full(num_labels, model.num_arcs, np.int32)
            root_row[labels[places]] = places
            degrees[roots[0]] = 0  # So it is never searched.
        widths = np.zeros(int(depths.max()) + 1, degrees.dtype)
        np.maximum.at(widths, depths, degrees)
        return cls(
            bounds=bounds,
            buckets=offsets(bucket_sizes),
            labels=labels,
            targets=np.append(model.targets[order], np.int32(0)),
            arcs=np.append(order, np.int32(0)),
            root_row=root_row,
            fallbacks=np.where(fallback < 0, arange(count), fallback),
            failures=failures.clip(0),
            depths=depths,
            start=int(starts[0]),
            opened=int(starts[0] if marks.begin < 0 else model.targets[marks.begin]),
            widths=tuple(widths.tolist()) if len(widths) <= SHALLOW + 1 else (int(widths.max()),),
            fullest=int(bucket_sizes.max()),
            deepest=len(widths) - 1,
            sizes=sizes_of(model),
            num_labels=num_labels,
            marks=marks,
            begin_label=marks.labels(model)[0],
        )
