"""The set of tag n-grams that a CRF has weights for."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jfail._base.arrays import Flags
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail.crf._tables import END, START, Ngram, Tables


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Contexts:
    """Tag n-grams in a fixed order. To JAX it is static data: it can be closed over, passed in or kept in a module.

    Attributes:
        ngrams: tuples of tags, which may begin with `START` and end with `END`. `weights[i]` belongs to `ngrams[i]`.
        num_tags: tags are numbered from 0.
        banned: the n-grams that no sequence may have.
    """

    ngrams: tuple[Ngram, ...]
    num_tags: int
    banned: tuple[Ngram, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.ngrams, tuple):
            raise JfailError("Contexts are not built directly. Use `Contexts.from_ngrams(ngrams, num_tags)`.")

    @classmethod
    def from_ngrams(cls, ngrams: Iterable[Sequence[int | str]], num_tags: int) -> Contexts:
        """Takes any set of n-grams, in the order given. It need not hold their prefixes or suffixes.

        Examples:
            >>> Contexts.from_ngrams([(0,), (START, 1), (2, 0, 1)], num_tags=3)
            Contexts(3 tags, 3 n-grams, order 2)
        """
        _require_whole("num_tags", num_tags, 1)
        check_limit("arcs", num_tags, "There are {} tags")
        listed = tuple(_ngram(ngram, num_tags) for ngram in ngrams)
        if repeated := [ngram for ngram, count in collections.Counter(listed).items() if count > 1]:
            raise JfailError(f"The n-gram {repeated[0]} is listed twice. List it once: it has one weight.")
        return cls(listed, int(num_tags))

    @classmethod
    def from_sequences(
        cls,
        sequences: Iterable[ArrayLike],
        num_tags: int,
        *,
        order: int = 1,
        min_count: int = 1,
        boundaries: bool = False,
    ) -> Contexts:
        """Lists every single tag, then each n-gram of 2 to `order + 1` tags that occurs at least `min_count` times.

        Args:
            sequences: tag sequences, without padding.
            num_tags: the size of the tag set.
            order: the most tags of history.
            min_count: how often an n-gram must occur.
            boundaries: whether to count the n-grams with `START` and `END` too, each as one of the tags.
        """
        _require_order(order, num_tags)
        counts: collections.Counter[Ngram] = collections.Counter()
        for index, sequence in enumerate(sequences):
            tags = np.asarray(sequence)
            if tags.ndim != 1 or (
                tags.size and (tags.dtype.kind not in "iu" or tags.min() < 0 or tags.max() >= num_tags)
            ):
                raise JfailError(
                    f"Sequence {index} is {sequence!r}. Give a list of sequences of tags from 0 to {num_tags - 1}, "
                    "without padding."
                )
            marked = [START, *tags.tolist(), END] if boundaries else tags.tolist()
            for size in range(2, order + 2):
                counts.update(zip(*(marked[offset:] for offset in range(size))))
        rank = {START: -1, END: num_tags}
        frequent = [ngram for ngram, count in counts.items() if count >= min_count]
        frequent.sort(key=lambda ngram: (len(ngram), [rank.get(tag, tag) for tag in ngram]))  # type: ignore[arg-type]
        return cls((*((tag,) for tag in range(num_tags)), *frequent), int(num_tags))

    @classmethod
    def full(cls, num_tags: int, *, order: int = 1, boundaries: bool = False) -> Contexts:
        """Lists every n-gram of 1 to `order + 1` tags, shorter ones first, and then those with `START` or `END`."""
        _require_order(order, num_tags)
        size = sum(int(num_tags) ** length for length in range(1, order + 2))
        check_limit("expansion", size, "The full set has {} n-grams", "Use Contexts.from_sequences")
        edges: list[tuple[Ngram, Ngram]] = [((), ())]
        edges += [((START,), ()), ((), (END,)), ((START,), (END,))] if boundaries else []
        ngrams = (
            (*before, *tags, *after)
            for before, after in edges
            for length in range(2 if before or after else 1, order + 2)
            for tags in itertools.product(range(num_tags), repeat=length - len(before) - len(after))
        )
        return cls(tuple(ngrams), int(num_tags))

    def ban(self, ngrams: Iterable[Sequence[int | str]]) -> Contexts:
        """Returns the same contexts with these n-grams banned too, whether or not they are listed.

        The weights keep their shape and order, and stay finite for an optimiser. One of a banned n-gram has no effect.

        Examples:
            >>> Contexts.full(2).ban([(START, 1), (0, 1)])
            Contexts(2 tags, 6 n-grams, order 1, 2 banned)
        """
        banned = dict.fromkeys([*self.banned, *(_ngram(ngram, self.num_tags) for ngram in ngrams)])
        return Contexts(self.ngrams, self.num_tags, tuple(banned))

    @functools.cached_property
    def order(self) -> int:
        """The most tags of history that any n-gram has, listed or banned."""
        return max(map(len, self._all_ngrams), default=1) - 1

    @property
    def num_contexts(self) -> int:
        """The histories that the n-grams tell apart, the empty one included: the automaton's states."""
        return self._tables.automaton.num_states

    @functools.cached_property
    def _all_ngrams(self) -> tuple[Ngram, ...]:
        """Those listed, and then those that are only banned."""
        return tuple(dict.fromkeys(self.ngrams + self.banned)) if self.banned else self.ngrams

    @functools.cached_property
    def _is_banned(self) -> Flags:
        banned = set(self.banned)
        return np.array([ngram in banned for ngram in self._all_ngrams], bool)

    @functools.cached_property
    def _tables(self) -> Tables:
        return Tables.of(self._all_ngrams, self.num_tags)

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.ngrams, self.num_tags, self.banned))

    def __hash__(self) -> int:
        return self._hash

    def __deepcopy__(self, memo: object) -> Contexts:
        return self  # It never changes, and a copy would have to be scheduled again.

    def __reduce__(self) -> tuple[object, ...]:
        # Without the cached hash, which another process would not share.
        return Contexts, (self.ngrams, self.num_tags, self.banned)

    def __len__(self) -> int:
        return len(self.ngrams)

    def __repr__(self) -> str:
        banned = f", {len(self.banned):,} banned" if self.banned else ""
        return f"Contexts({self.num_tags:,} tags, {len(self):,} n-grams, order {self.order}{banned})"


def _ngram(given: Any, num_tags: int) -> Ngram:
    tags = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(tags, Sequence) and len(tags):
        check_limit("ngram_order", len(tags), "An n-gram has {} tags")
        first, last = int(tags[0] == START), len(tags) - int(tags[-1] == END)
        if all(isinstance(tag, numbers.Integral) and 0 <= int(tag) < num_tags for tag in tags[first:last]):
            return (*tags[:first], *map(int, tags[first:last]), *tags[last:])
    raise JfailError(
        f"{given!r} is not an n-gram. Give a tuple of tags from 0 to {num_tags - 1}, which may begin with crf.START "
        "and end with crf.END."
    )


def _require_order(order: int, num_tags: int) -> None:
    _require_whole("num_tags", num_tags, 1)
    _require_whole("order", order, 0)
    check_limit("ngram_order", order + 1, "An n-gram has {} tags")


def _require_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise JfailError(f"`{name}` is {value!r}. Give an integer, {least} or more.")
