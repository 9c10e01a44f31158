"""`decode` and `tune`: what `jfail decode` does, on arrays."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jfail._base.arrays import Floats
from jfail._base.errors import JfailError, warn
from jfail._base.workers import Workers
from jfail._files.io.source import Source, open_source
from jfail.automaton import Automaton, convert_weights, require_automaton
from jfail.ctc._beam.boosts import GivenPhrases
from jfail.ctc._decoding.batches import Job
from jfail.ctc._decoding.decoder import Decoder, Transcription
from jfail.ctc._decoding.options import OPTIONS_BY_UNIT, Options
from jfail.ctc._decoding.sequences import split_batch
from jfail.ctc._token_lists import read_tokens
from jfail.ctc._word_files import read_lexicon, read_phrases
from jfail.ngrams import each_spelling, token_list
from jfail.semirings import Log

_Path: TypeAlias = str | os.PathLike[str]
_Tokens: TypeAlias = Sequence[str] | Mapping[str, int] | _Path
_Emissions: TypeAlias = ArrayLike | Iterable[ArrayLike]


def decode(
    model: Automaton,
    emissions: _Emissions,
    tokens: _Tokens,
    *,
    lengths: Sequence[int] | None = None,
    blank: int | str | None = None,
    units: str | None = None,
    lm_scale: float | None = None,
    token_bonus: float | None = None,
    word_bonus: float | None = None,
    unknown: Hashable = True,
    unknown_penalty: float | None = None,
    lexicon: Mapping[str, Any] | _Path | None = None,
    boost: GivenPhrases | _Path | None = None,
    beam: int | None = None,
    exact: bool = False,
    time_first: bool | None = None,
) -> list[Transcription]:
    """Finds each sequence's text under a model of the network's tokens, or of the words that those spell.

    It is `jfail decode`, with the same defaults. The search is exact where that is affordable. Otherwise it uses a
    beam, and the result says so. It runs outside `jit`, on every core.

    Args:
        model: an n-gram model.
        emissions: natural logs or logits: a list of [frames, columns] arrays, one of those, or a padded
            [batch, frames, columns] array.
        tokens: each column's token, as a list, a dict from tokens to columns, or a path for `read_tokens`.
        lengths: each sequence's number of frames. Without them, frames that have one value throughout are padding.
        blank: its column or its token. By default it is found by its name, or by the emissions if it has none.
        units: "tokens" or "words": what the model is of, if its words do not tell.
        lm_scale: the model's weight. By default it follows from the model, as the bonus and the penalty do.
        token_bonus: what each token adds, under a model of tokens.
        word_bonus: what each word adds, under a model of words.
        unknown: the word of a model of tokens that stands for those that it lacks.
        unknown_penalty: the cost of each letter of a word that a model of words lacks; inf allows none.
        lexicon: each word's tokens, or several such lists, or a file of them. By default a word is its characters.
        boost: phrases, each with the natural log that it adds, or a file of them.
        beam: always use a beam of this width.
        exact: never use one.
        time_first: whether a padded array is [frames, batch, columns]. By default, one that seems so is an error.

    Examples:
        >>> import jfail
        >>> frames = np.log([[0.1, 0.8, 0.1], [0.1, 0.1, 0.8]])
        >>> decode(jfail.phrases({}, symbols=["a", "b"]), [frames], ["<blank>", "a", "b"])[0].text
        'ab'
    """
    given = Options(blank, units, lm_scale, token_bonus, word_bonus, unknown, unknown_penalty)
    options = _read(given._replace(beam=beam, exact=exact, time_first=time_first), lexicon, boost)
    results = list[Transcription]()

    def collect(_: str, result: Transcription | JfailError) -> None:
        if isinstance(result, JfailError):
            raise result
        results.append(result)

    with Workers() as workers:
        decoder = _decoder(model, tokens, options, workers)
        batches = decoder.batches(collect)
        for job in _jobs(decoder, options, emissions, lengths):
            batches.add(job)
        batches.flush()
    return results


def tune(
    model: Automaton, emissions: _Emissions, tokens: _Tokens, references: Sequence[str], **others: Any
) -> dict[str, float]:
    """Searches for the scale and the bonus that give the fewest wrong words, as `jfail decode --tune` does.

    It returns them as keywords for `decode`, and takes that one's other keywords. Judge them on other sequences.
    """
    lengths, lexicon, boost = (others.pop(name, None) for name in ("lengths", "lexicon", "boost"))
    if wrong := others.keys() - ({*Options._fields} - {"lm_scale", "token_bonus", "word_bonus"}):
        raise JfailError(
            f"`tune` takes no `{min(wrong)}`. Give the keywords of `decode`, less the scale and the bonus."
        )
    options = _read(Options(**others), lexicon, boost)
    with Workers() as workers:
        decoder = _decoder(model, tokens, options, workers)
        if not (jobs := [*_jobs(decoder, options, emissions, lengths)]):
            raise JfailError("There are no sequences to tune on. Give some.")
        return decoder.keywords(decoder.tuned(jobs, references))


def _read(options: Options, lexicon: Any, boost: Any) -> Options:
    def from_file(path: _Path, read: Callable[[Source], Any]) -> Any:
        with open_source(path) as source:
            return read(source)

    if lexicon is not None:
        lexicon = from_file(lexicon, read_lexicon) if _is_path(lexicon) else [*each_spelling(lexicon)]
    return options._replace(lexicon=lexicon, boost=from_file(boost, read_phrases) if _is_path(boost) else boost)


def _is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def _decoder(model: Automaton, tokens: Any, options: Options, workers: Workers) -> Decoder:
    listed = read_tokens(tokens) if _is_path(tokens) else token_list(tokens)
    return Decoder(convert_weights(require_automaton(model), Log), listed, options, workers)


def _jobs(decoder: Decoder, options: Options, emissions: Any, lengths: Sequence[int] | None) -> Iterator[Job]:
    sequences = [*_sequences(emissions, options.time_first)]
    if lengths is not None and np.shape(lengths) != (len(sequences),):
        raise JfailError(
            f"`lengths` has the shape {np.shape(lengths)}. Give one for each of {len(sequences)} sequences."
        )
    for at, (name, array) in enumerate(sequences):
        length = len(array) if lengths is None else lengths[at]
        if not 0 <= length <= len(array) or length != int(length):
            raise JfailError(f"`lengths[{at}]` is {length}. Give a whole number of frames, up to {len(array)}.")
        try:
            job = decoder.job(name, array[: int(length)])
        except JfailError as error:
            raise type(error)(f"{name}: {error}") from None
        for unused in () if at else OPTIONS_BY_UNIT["token" if decoder.unit == "word" else "word"]:
            if getattr(options, unused) is not Options._field_defaults[unused]:
                warn(f"`{unused}` has no effect, since the model is one of {decoder.unit}s.")
        yield job


def _sequences(emissions: Any, time_first: bool | None) -> Iterator[tuple[str, Floats]]:
    if isinstance(emissions, str | os.PathLike | Mapping) or not isinstance(emissions, Iterable):
        raise JfailError(f"`emissions` is a {type(emissions).__name__}. Give an array, or a list of arrays.")
    is_one_array = hasattr(emissions, "shape")
    for at, given in enumerate([emissions] if is_one_array else emissions):
        array = np.asarray(given.detach().float().cpu() if hasattr(given, "detach") else given)  # Of PyTorch.
        if not np.can_cast(array.dtype, np.float64):
            raise JfailError(f"`emissions` holds {array.dtype}. Give natural logs or logits.")
        name = "emissions" if is_one_array else f"emissions[{at}]"
        yield from split_batch(name, array.astype(np.result_type(array, "f4")), time_first)
