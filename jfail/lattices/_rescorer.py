"""Replaces the language model scores of lattices, a batch at a time."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jfail._base.errors import JfailError
from jfail._files.lattices.lattice import (
    LANGUAGE,
    NGRAM,
    OTHER,
    PRONUNCIATION,
    Lattice,
    from_automaton,
    scaled,
    weighed,
    with_settings,
)
from jfail._files.reading import require_choice
from jfail.automaton import ANY, EPSILON, Automaton, convert_weights, nonzero_rows, require_automaton
from jfail.expansion import expand
from jfail.lattices._determinised import DeterminisedModel
from jfail.lattices._results import BATCH_SIZE, Prepared, Rescored, rescored
from jfail.lattices._splitting import with_model
from jfail.lattices._vocabulary import Vocabulary
from jfail.ngrams import UNLISTED
from jfail.products import ModelIndex
from jfail.semirings import Log

_MOST_ARCS_IF_BATCHED = 8192  # All the lattices of a batch are padded to the size of the largest.


class _Failed(NamedTuple):
    """A lattice that could not be rescored."""

    key: str
    error: JfailError


class Rescorer:
    """A new model and what to do with the old scores. It computes in float64, and is not for use under `jit`.

    A path scores `acoustic_scale` × its acoustic scores, plus `lm_scale` × its language scores, plus `word_penalty` for
    each word. An HTK lattice's language scores are replaced. Kaldi's graph costs hold more than a model, so there the
    old model is subtracted and the new one added. The one score of any other lattice counts as acoustic.

    Args:
        model: the new one.
        old_model: the one inside a Kaldi or OpenFst lattice's scores.
        old_scores: what the lattices hold of it. "best" is each string's best path with backoff arcs as epsilons, which
            is how Kaldi decodes. "exact" is right for a lattice that has been rescored exactly. By default it is "best"
            for Kaldi's lattices, and for any under an old model that has epsilons. Lattices that hold an old model's
            scores are refused without `old_model`, unless this is "keep", which adds the new model to them.
        acoustic_scale: by default each lattice's own, as are the next three.
        lm_scale: of the language scores and both models.
        word_penalty: added to the log score. Kaldi's own penalty is a cost, with the opposite sign.
        pronunciation_scale: of HTK's `r=`.
        fillers: words such as pauses, which no model sees and no result lists. They still pay the word penalty.
        unknown: the model's word for those that it lacks, as in `intersect`.
    """

    def __init__(
        self,
        model: Automaton,
        *,
        old_model: Automaton | None = None,
        old_scores: str | None = None,
        acoustic_scale: float | None = None,
        lm_scale: float | None = None,
        word_penalty: float | None = None,
        pronunciation_scale: float | None = None,
        fillers: Iterable[Hashable] = (),
        unknown: Hashable = True,
    ) -> None:
        require_choice("old_scores", old_scores, ("best", "exact", "keep"))
        if old_scores == "keep" and old_model is not None:
            raise JfailError('With old_scores="keep" nothing is subtracted. Leave out that or the old model.')
        fillers = frozenset([fillers] if isinstance(fillers, str) else fillers)
        self._model = convert_weights(require_automaton(model), Log)
        self._words = Vocabulary(self._model, "model", unknown, fillers)
        self._settings, self._old_scores = (acoustic_scale, lm_scale, word_penalty, pronunciation_scale), old_scores
        self._old = None if old_model is None else convert_weights(require_automaton(old_model), Log)
        if self._old is not None:
            old_words = ModelIndex.of(self._old).words
            is_shared = unknown is not True and old_words.number(unknown) is not None
            other = unknown if is_shared else old_words.unknown_word(True)
            self._old_words = Vocabulary(self._old, "old model", None if other == UNLISTED else other, fillers)
            self._old_has_epsilons = bool((self._old.labels == EPSILON).any())
            if old_scores == "exact" and self._old_has_epsilons:
                raise JfailError(
                    "The old model has epsilons, so a string has no exact score to subtract. If they are backoff arcs, "
                    "read them as such: `failure_label=0`, or --failure-label=0."
                )
        self._histories, self._scaled_models = dict[bool, DeterminisedModel](), dict[float, Automaton]()

    def rescore(
        self, lattices: Iterable[Lattice | Automaton], *, on_error: Callable[[JfailError], object] | None = None
    ) -> Iterator[Rescored]:
        """Yields a result for each lattice, in order. It reads a few ahead, to do them in one batch.

        `on_error` is given the error of a bad lattice in its turn, and the others go on. By default it is raised.
        """
        if isinstance(lattices, str) or not isinstance(lattices, Iterable):
            raise JfailError("`lattices` must be several, as `jfail.lattices.read` gives. For one, give `[lattice]`.")
        for outcome in self._outcomes(lattices):
            if isinstance(outcome, Rescored):
                yield outcome
                continue
            error = type(outcome.error)(f"lattice {outcome.key}: {outcome.error}")
            if on_error is None:
                raise error from None
            on_error(error)

    def _outcomes(self, lattices: Iterable[Lattice | Automaton]) -> Iterator[Rescored | _Failed]:
        """Gathers the lattices into batches, and yields the outcome of each in order."""
        batch, numbered = list[Prepared](), enumerate(lattices)
        while True:
            try:
                at, given = next(numbered)
            except StopIteration:
                break
            except (JfailError, OSError):  # The lattices that were read before it are not lost.
                yield from self._outcomes_of_batch(batch)
                raise
            try:
                with jax.enable_x64():
                    prepared = self._prepared(given if isinstance(given, Lattice) else _as_lattice(str(at), given))
            except JfailError as error:
                yield from self._outcomes_of_batch(batch)
                yield _Failed(getattr(given, "key", str(at)), error)
                batch = []
                continue
            if not _can_join(batch, prepared):
                yield from self._outcomes_of_batch(batch)
                batch = []
            batch.append(prepared)
            if len(batch) == BATCH_SIZE:
                yield from self._outcomes_of_batch(batch)
                batch = []
        yield from self._outcomes_of_batch(batch)

    def _outcomes_of_batch(self, batch: list[Prepared]) -> Sequence[Rescored | _Failed]:
        if not batch:
            return []
        try:
            with jax.enable_x64():
                return rescored(batch, self._at_scale(batch[0].lattice.lm_scale), self._words, self._with_new_scores)
        except JfailError as error:
            if len(batch) == 1:
                return [_Failed(batch[0].lattice.key, error)]
        # One lattice is at fault, and the others must still be done.
        return [outcome for prepared in batch for outcome in self._outcomes_of_batch([prepared])]

    def _at_scale(self, scale: float) -> Automaton:
        """Returns the model with its log weights scaled. What is impossible stays so, even at a scale of 0."""
        if scale not in self._scaled_models:
            if len(self._scaled_models) > 3:
                self._scaled_models.clear()
            weights = jax.tree.map(lambda x: np.asarray(x, float), self._model.weights)
            weights = jax.tree.map(lambda x: np.where(x == -np.inf, x, scaled(x, scale)), weights)
            self._scaled_models[scale] = self._model.with_weights(weights)
        return self._scaled_models[scale]

    def _prepared(self, lattice: Lattice) -> Prepared:
        """Takes the old language scores out, and turns the fillers into epsilons."""
        lattice = with_settings(lattice, *self._settings)
        unknown, links = self._words.lacking(lattice), lattice._links
        used = np.unique(links.labels[links.labels != EPSILON]).tolist()
        fillers = [label for label in used if lattice._symbols[label] in self._words.fillers]
        scores = links.scores.copy()
        if lattice._kind == "slf":
            scores[:, [LANGUAGE, NGRAM]] = 0
        lattice = dataclasses.replace(lattice, _links=links._replace(scores=scores))
        if lattice._kind != "slf" and self._old is not None:
            lattice = self._without_old_scores(lattice, self._old)
        elif self._old_scores != "keep" and (
            lattice._has_old_scores or (lattice._kind == "kaldi" and scores[:, LANGUAGE].any())
        ):
            raise JfailError(
                "its scores include the old model, which the new one would be added to. Give `old_model` (--old-model) "
                'to subtract it, or `old_scores="keep"` (--old-scores keep) to have both. If jfail wrote the lattices, '
                'give `old_scores="exact"` (--old-scores exact) with the old model.'
            )
        lattice = dataclasses.replace(lattice, _has_old_scores=False)
        if fillers:
            lattice = _without_failures(lattice)  # An epsilon is not inherited, as the filler was.
        links, is_filler = lattice._links, np.isin(lattice._links.labels, fillers)
        seen = links._replace(labels=np.where(is_filler, EPSILON, links.labels), scores=links.scores.copy())
        seen.scores[is_filler, OTHER] += lattice.word_penalty
        return Prepared(lattice, weighed(dataclasses.replace(lattice, _links=seen)), fillers, unknown)

    def _without_old_scores(self, lattice: Lattice, old: Automaton) -> Lattice:
        if lattice._kind == "fst" and lattice.acoustic_scale != lattice.lm_scale:
            raise JfailError("this lattice has one score an arc, so an old model needs equal acoustic and LM scales.")
        if ANY in lattice._symbols:
            raise JfailError("a blank holds no score of the old model. Leave the old model out.")
        if (lacking := self._old_words.lacking(lattice)) and self._old_words.stand_in is None:
            raise JfailError(
                f"the old model lacks {lacking[0]!r}, so it is not the one that decoded the lattice. Check it; if the "
                "word is a pause, name it among the `fillers` (--filler)."
            )
        is_best = self._old_scores == "best" if self._old_scores else lattice._kind == "kaldi" or self._old_has_epsilons
        if is_best not in self._histories:
            self._histories[is_best] = DeterminisedModel(old, as_epsilons=is_best)
        lattice = _without_failures(lattice)
        return with_model(lattice, self._histories[is_best], self._old_words.reads(lattice._symbols), subtracting=True)

    @functools.cached_property
    def _new_histories(self) -> DeterminisedModel:
        index, starts = ModelIndex.of(self._model), nonzero_rows(Log, self._model.weights.initial)
        words, sources = index.arcs.words, index.sources[index.arcs.arcs]
        if EPSILON in words or len(starts) > 1 or ((words[1:] == words[:-1]) & (sources[1:] == sources[:-1])).any():
            raise JfailError(
                "The model gives a string several paths, so a link has no one score under it. If its epsilons are "
                "backoff arcs, read them as such: `failure_label=0`, or --failure-label=0."
            )
        return DeterminisedModel(self._model, as_epsilons=False)

    def _with_new_scores(self, prepared: Prepared) -> Lattice:
        if ANY in prepared.lattice._symbols:
            raise JfailError("A blank stands for many words, and a link for one. Use `jfail.intersect`.")
        lattice = _without_failures(prepared.lattice)
        links, scores = lattice._links, lattice._links.scores.copy()
        # What is left of a graph cost is set apart, or a later rescoring of an SLF file would replace it too.
        scores[:, PRONUNCIATION] += scores[:, LANGUAGE]
        scores[:, LANGUAGE] = 0
        lattice = dataclasses.replace(lattice, _links=links._replace(labels=links.spoken, scores=scores))
        return with_model(lattice, self._new_histories, self._words.reads(lattice._symbols), subtracting=False)


def _can_join(batch: list[Prepared], prepared: Prepared) -> bool:
    is_small = all(each.fsa.num_arcs <= _MOST_ARCS_IF_BATCHED for each in [*batch, prepared])
    return not batch or (prepared.lattice.lm_scale == batch[0].lattice.lm_scale and is_small)


def _as_lattice(key: str, fsa: Automaton) -> Lattice:
    return from_automaton(key, convert_weights(require_automaton(fsa), Log))


def _without_failures(lattice: Lattice) -> Lattice:
    """Expands the failure arcs. Only a lattice with one score for each link can have any."""
    if not len(lattice._failures[0]):
        return lattice
    with jax.enable_x64():
        flat = from_automaton(lattice.key, expand(lattice.automaton(acoustic_scale=1, word_penalty=0)))
    return with_settings(flat, lattice.acoustic_scale, lattice.lm_scale, lattice.word_penalty)
