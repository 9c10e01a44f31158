"""What the values in one column of a table are, as far as they show that beyond doubt."""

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
    r"AD[JPV]|AUX|[CS]?CONJ|DET|INTJ|NOUN|NUM|PART|PRON|PROPN|PRT|PUNCT|SYM|VERB|X|NFP|ADD|AFX|GW|XX|"
    r"C[CD]|[PW]?DT|EX|FW|IN|JJ[RS]?|LS|MD|NNP?S?|POS|(PRP|WP)\$?|W?RB[RS]?|RP|TO|UH|VB[DGNPZ]?|-[LR]RB-|HYPH|\W{1,2}"
)
_CHUNKS = re.compile(r"O|[BIES]-([NVP][PC]|AD[JV]P|SBAR|PRT|CONJP|INTJ|LST|UCP)")
_COUNT = re.compile("([0-9]{1,9}[-.])?[0-9]{1,9}")
NO_TAG = ("", "_")


@dataclasses.dataclass(frozen=True)
class Column:
    """The first values of a column, one for each word."""

    values: Sequence[str]

    @functools.cached_property
    def kinds(self) -> set[str]:
        return set(self.values).difference(NO_TAG)

    @functools.cached_property
    def counts_tokens(self) -> bool:
        """Whether it goes 1, 2, 3 ..., or as WebAnno's does, 1-1, 1-2 ... It may start again with each sentence."""
        if not all(map(is_count, self.values)):
            return False
        numbers = [number_in_sentence(value) for value in self.values if value.isdecimal() or not self.has_ranges]
        steps = [after - before for before, after in itertools.pairwise(numbers) if after > 1]
        return 10 * steps.count(1) > 9 * len(steps) > 0

    @functools.cached_property
    def has_ranges(self) -> bool:
        """Whether most are plain numbers, so that 2-3 and 2.1 are no words of their own, as in CoNLL-U."""
        return 2 * sum(map(str.isdecimal, self.values)) > len(self.values)

    @functools.cached_property
    def names_sentences(self) -> bool:
        """Whether it has ids, which hold a digit and stay the same, or are left empty, for a run of words."""
        runs = [value for value, _ in itertools.groupby(filter(None, self.values))]
        are_ids = self.values[0] != "" and all(re.search("[0-9]", value) for value in runs)
        return are_ids and len(set(runs)) == len(runs) and 2 * max(len(runs), 2) <= len(self.values)

    @functools.cached_property
    def is_numbers(self) -> bool:
        return bool(self.kinds) and all(is_number(value.replace(",", ".").removesuffix("%")) for value in self.kinds)

    @functools.cached_property
    def is_bookkeeping(self) -> bool:
        """Whether it is empty, or holds a counter, ids, offsets that mostly rise, or scores."""
        if not self.kinds or self.counts_tokens or self.names_sentences:
            return not self.has_scheme
        if not self.is_numbers or not all(value.lstrip("-").isdecimal() for value in self.kinds):
            return self.is_numbers
        rises = [(len(a), a) < (len(b), b) for a, b in itertools.pairwise(self.values)]
        return 4 * sum(rises) > 3 * len(rises) > 3

    @functools.cached_property
    def is_entities(self) -> bool:
        """Whether it has tags such as B-PER, which are not those of chunks."""
        return self.has_spans and not all(map(_CHUNKS.fullmatch, self.kinds))

    @functools.cached_property
    def has_spans(self) -> bool:
        return are_span_tags(self.kinds)

    @functools.cached_property
    def has_scheme(self) -> bool:
        """Whether its tags are of a kind that is known: spans, or UD's or Penn's parts of speech."""
        is_known = [bool(_PARTS_OF_SPEECH.fullmatch(value)) for value in self.values]
        is_speech = 10 * sum(is_known) > 9 * len(is_known) and sum(map(str.isalpha, self.kinds)) > 1
        return self.has_spans or self.kinds == {"O"} or is_speech

    def is_note_on(self, words: Column) -> bool:
        """Says whether it holds one filler throughout, lemmas that begin as the words do, or far too many values."""
        is_filler = len(self.kinds) == 1 and (len(self.values) > 10 or not self.values[0].isalnum())
        num_alike = sum(ours[:2].lower() == theirs[:2].lower() for ours, theirs in zip(self.values, words.values))
        is_varied = len(self.kinds) > max(len(words.kinds), 200)
        return not self.has_scheme and (is_filler or 2 * num_alike > len(self.values) > 3 or is_varied)

    def is_of(self, tags: Collection[str]) -> bool:
        """Says whether most of its values are among these tags, not counting the O that every BIO column has."""
        filled = [value for value in self.values if value not in (*NO_TAG, "O")] or [*self.kinds]
        return 2 * sum(value in tags for value in filled) > len(filled) and not self.counts_tokens

    def is_unlike(self, value: str) -> bool:
        """Says whether a value cannot be one of this column's, as its name in a header cannot."""
        if value in self.kinds or value in NO_TAG or not self.kinds:
            return False
        if self.is_numbers or self.names_sentences or self.counts_tokens:
            return len(self.values) > 3 and not re.search("[0-9]", value)
        if self.has_spans:
            return not are_span_tags({value, *self.kinds}) and value.replace(" ", "").replace("_", "").isalpha()
        return self.has_scheme and value != value.upper()


def is_count(value: str) -> bool:
    return bool(_COUNT.fullmatch(value))


def number_in_sentence(value: str) -> int:
    return int(re.split("[-.]", value)[-1])
