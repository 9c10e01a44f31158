"""What the values in one column of a table look like."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import re
from collections.abc import Collection, Sequence

from jfail._files.io.source import is_number
from jfail.tagger._metrics import are_span_tags

# Universal Dependencies' parts of speech, and the Penn Treebank's.
_PARTS_OF_SPEECH = re.compile(
    r"AD[JPV]|AUX|[CS]?CONJ|DET|INTJ|NOUN|NUM|PART|PRON|PROPN|PRT|PUNCT|SYM|VERB|X|"
    r"C[CD]|[PW]?DT|EX|FW|IN|JJ[RS]?|LS|MD|NNP?S?|POS|(PRP|WP)\$?|W?RB[RS]?|RP|TO|UH|VB[DGNPZ]?|-[LR]RB-|HYPH|\W{1,2}"
)
NO_TAG = ("", "_")


@dataclasses.dataclass(frozen=True)
class Column:
    """The first values of a column.

    Attributes:
        values: one for each word.
        known_tags: those of the tagger that the file is for.
    """

    values: Sequence[str]
    known_tags: Collection[str]

    @functools.cached_property
    def kinds(self) -> set[str]:
        return set(self.values).difference(NO_TAG)

    @functools.cached_property
    def counts_tokens(self) -> bool:
        """Whether it goes 1, 2, 3 ..., or as WebAnno's does, 1-1, 1-2 ... It may start again with each sentence."""
        if not all(re.fullmatch("([0-9]{1,9}[-.])?[0-9]{1,9}", value) for value in self.values):
            return False
        numbers = [number_in_sentence(value) for value in self.values if value.isdecimal() or not self.has_ranges]
        steps = [after - before for before, after in itertools.pairwise(numbers) if after > 1]
        return 10 * steps.count(1) > 9 * len(steps) > 0

    @functools.cached_property
    def has_ranges(self) -> bool:
        """Whether most are plain numbers, so that 2-3 and 2.1 are no words of their own, as in CoNLL-U."""
        return 2 * sum(map(str.isdecimal, self.values)) > len(self.values)

    @functools.cached_property
    def is_offsets(self) -> bool:
        """Whether it has whole numbers that mostly rise."""
        if not all(re.fullmatch("[0-9]{1,18}", value) for value in self.values):
            return False
        rises = [int(before) < int(after) for before, after in itertools.pairwise(self.values)]
        return 4 * sum(rises) > 3 * len(rises) > 3

    @functools.cached_property
    def is_bookkeeping(self) -> bool:
        return self.counts_tokens or self.names_sentences or self.is_offsets or not self.kinds

    @functools.cached_property
    def names_sentences(self) -> bool:
        """Whether it has ids, which hold a digit and stay the same, or are left empty, for a run of words."""
        runs = [value for value, _ in itertools.groupby(filter(None, self.values))]
        are_ids = self.values[0] != "" and all(re.search("[0-9]", value) for value in runs)
        return are_ids and len(set(runs)) == len(runs) and 2 * max(len(runs), 2) <= len(self.values)

    @functools.cached_property
    def is_surely_tags(self) -> bool:
        if self.known_tags and 2 * sum(value in self.known_tags for value in self.values) > len(self.values):
            return not all(map(is_number, self.kinds)) or not self.counts_tokens
        are_parts_of_speech = all(map(_PARTS_OF_SPEECH.fullmatch, self.kinds)) and any(map(str.isalpha, self.kinds))
        return len(self.kinds) > 1 and (are_span_tags(self.kinds) or are_parts_of_speech)

    def may_be_tags_of(self, words: Column) -> bool:
        """Tags are far fewer than words. A column with one value tells nothing, unless that is the tag O."""
        has_few = 1 < len(self.kinds) <= len(words.kinds) // 2 and not (self.counts_tokens or self.is_offsets)
        return self.is_surely_tags or has_few or self.kinds == {"O"}

    def is_note_on(self, words: Column) -> bool:
        """Says whether it is beyond doubt no tags: a filler, lemmas that begin as the words do, or offsets."""
        is_filler = len(self.kinds) == 1 and self.kinds != {"O"} and (len(self.values) > 20 or self.kinds == {"-"})
        num_alike = sum(ours[:2].lower() == theirs[:2].lower() for ours, theirs in zip(self.values, words.values))
        is_varied = len(self.kinds) > max(len(words.kinds), 200)
        return not self.is_surely_tags and (is_filler or 2 * num_alike > len(self.values) > 10 or is_varied)


def number_in_sentence(value: str) -> int:
    return int(re.split("[-.]", value)[-1])
