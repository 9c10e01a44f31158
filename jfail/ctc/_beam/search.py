"""The beam search over one sequence's frames.

A hypothesis is the best alignment so far that ends in a given context, prefix and column. All that can follow depends
only on those three, so a beam with room for every such state finds the best alignment of all.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.padding import power_of_two
from jfail._base.values import Array, gather, read_row, varying_like, write_rows
from jfail.ctc._beam.lexicon import NO_WORD, ROOT
from jfail.ctc._beam.words import Context, WordScores
from jfail.ngrams import After


class State(NamedTuple):
    """Where a hypothesis stands: after which words, at which node of the lexicon, and on which column.

    `after` is what its last token says of the next, which a blank must not erase. It is None as `Lexicon.after` is.
    """

    context: Context
    node: jax.Array
    column: jax.Array
    after: jax.Array | None


class Link(NamedTuple):
    """How a hypothesis came about in its last frame.

    Attributes:
        parent: its place in the beam before.
        word: the one that it finished, or NO_WORD.
    """

    parent: jax.Array
    word: jax.Array


class Hypotheses(NamedTuple):
    """A beam, or the candidates for the next. A missing hypothesis has the score -inf."""

    state: State
    score: jax.Array
    link: Link


class Best(NamedTuple):
    """The best hypothesis after the last frame.

    Attributes:
        score: with the end of the sentence.
        columns: [frames] its alignment; -1 where masked.
        words: [frames + 1] the word that each frame finishes, and last the one that the end does; else NO_WORD.
    """

    score: jax.Array
    columns: jax.Array
    words: jax.Array


class _Tokens(NamedTuple):
    """The likeliest tokens of one kind in a frame."""

    columns: jax.Array
    emissions: jax.Array


class _Progress(NamedTuple):
    """The loop's carry.

    Attributes:
        beam: after the frames so far.
        subtracted: [frames] what was taken off all the scores after each.
        links: [frames, beam].
        columns: [frames, beam].
    """

    beam: Hypotheses
    subtracted: jax.Array
    links: Link
    columns: jax.Array


def search(words: WordScores, blank: int, width: int, emissions: jax.Array, mask: jax.Array, length: jax.Array) -> Best:
    """Searches [frames, columns] emissions with a beam of `width`. Frames from `length` on must be masked."""

    def advance(frame: jax.Array, progress: _Progress) -> _Progress:
        unchanged = progress.beam._replace(link=_links_to_self(width))
        candidates = _candidates(words, blank, unchanged, read_row(emissions, frame))
        beam, subtracted = _best(words, candidates, width)
        is_present = read_row(mask, frame)
        beam = jax.tree.map(lambda new, old: jnp.where(is_present, new, old), beam, unchanged)
        noted = jnp.where(is_present, subtracted, 0), beam.link, jnp.where(is_present, beam.state.column, -1)
        rows = jax.tree.map(lambda x: x[None], noted)
        return _Progress(beam, *write_rows((progress.subtracted, progress.links, progress.columns), frame, rows))

    context, opening = words.start()
    state = State(context, jnp.int32(ROOT), jnp.int32(blank), _after(words, jnp.int32(blank)))
    first = Hypotheses(
        jax.tree.map(lambda x: jnp.full(width, x, jnp.int32), state),
        jnp.full(width, -jnp.inf, opening.dtype).at[0].set(opening),
        _links_to_self(width),
    )
    start = _Progress(
        beam=first,
        subtracted=jnp.zeros(len(mask), opening.dtype),
        links=jax.tree.map(lambda x: jnp.broadcast_to(x, (len(mask), width)), first.link),
        columns=jnp.full((len(mask), width), -1, jnp.int32),
    )
    return _traced_back(words, lax.fori_loop(0, length, advance, varying_like(start, (emissions, mask))))


def _links_to_self(width: int) -> Link:
    return Link(jnp.arange(width, dtype=jnp.int32), jnp.full(width, NO_WORD, jnp.int32))


def _candidates(words: WordScores, blank: int, beam: Hypotheses, emissions: jax.Array) -> Hypotheses:
    """Lists the ways in which the hypotheses can take one more frame. The first of each is on the blank, in order."""
    lexicon, num_tokens = words.vocabulary.lexicon, max(len(beam.score) // 4, 4)
    kinds = [
        _staying(blank, beam, emissions),
        _continuing(words, beam, _likeliest(emissions, lexicon.continuing, num_tokens)),
        _starting(words, beam, _likeliest(emissions, lexicon.starting, num_tokens)),
    ]
    flat = [jax.tree.map(lambda x, kind=kind: jnp.broadcast_to(x, kind.score.shape).ravel(), kind) for kind in kinds]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *flat)


def _likeliest(emissions: jax.Array, columns: Array, count: int) -> _Tokens:
    scores = gather(emissions, columns)
    if len(columns) <= count:
        return _Tokens(jnp.asarray(columns), scores)
    scores, ranks = lax.top_k(scores, count)
    return _Tokens(gather(columns, ranks), scores)


def _staying(blank: int, beam: Hypotheses, emissions: jax.Array) -> Hypotheses:
    """Returns [2, beam] candidates that add no token: those that emit the blank, and those that repeat their last."""
    last = beam.state.column
    columns = jnp.stack([jnp.full_like(last, blank), last])
    on_blank = beam.score + emissions[blank]
    repeating = jnp.where(last == blank, -jnp.inf, beam.score + gather(emissions, last))
    return Hypotheses(beam.state._replace(column=columns), jnp.stack([on_blank, repeating]), beam.link)


def _continuing(words: WordScores, beam: Hypotheses, tokens: _Tokens) -> Hypotheses:
    """Returns [beam, tokens] candidates that add a token to their word."""
    beam, tokens = jax.tree.map(lambda x: x[:, None], beam), jax.tree.map(lambda x: x[None], tokens)
    lexicon, (nodes, columns) = words.vocabulary.lexicon, jnp.broadcast_arrays(beam.state.node, tokens.columns)
    children = lexicon.child(nodes, columns)
    scores = beam.score + tokens.emissions + words.letters_outside(lexicon.unknown_letters(nodes, columns, children))
    scores = jnp.where(_rules_out(beam.state, columns, After.NEW_WORD), -jnp.inf, scores)
    return Hypotheses(State(beam.state.context, children, columns, _after(words, columns)), scores, beam.link)


def _starting(words: WordScores, beam: Hypotheses, tokens: _Tokens) -> Hypotheses:
    """Returns [beam, homophones, tokens] candidates that finish their word, and start the next."""
    finished = jax.tree.map(lambda x: x[:, :, None], words.finish(beam.state.context, beam.state.node))
    beam, tokens = jax.tree.map(lambda x: x[:, None, None], beam), jax.tree.map(lambda x: x[None, None], tokens)
    lexicon, columns = words.vocabulary.lexicon, tokens.columns
    nodes = gather(lexicon.first_nodes, columns)
    outside = words.letters_outside(lexicon.unknown_letters(jnp.full_like(nodes, ROOT), columns, nodes))
    scores = beam.score + finished.scores + tokens.emissions + outside
    scores = jnp.where(_rules_out(beam.state, columns, After.SAME_WORD), -jnp.inf, scores)
    state = State(finished.context, nodes, columns, _after(words, columns))
    return Hypotheses(state, scores, Link(beam.link.parent, finished.words))


def _rules_out(state: State, columns: jax.Array, contrary: After) -> jax.Array:
    """Flags the same token again, which needs a blank first, and every token if the last has said the `contrary`."""
    is_repeat = columns == state.column
    return is_repeat if state.after is None else is_repeat | (state.after == int(contrary))


def _after(words: WordScores, columns: jax.Array) -> jax.Array | None:
    after = words.vocabulary.lexicon.after
    return None if after is None else gather(after, columns)


def _best(words: WordScores, candidates: Hypotheses, width: int) -> tuple[Hypotheses, jax.Array]:
    """Keeps the candidates with the best prospects, and of those in one state only the first.

    It also subtracts the best prospect from their scores, since values near 0 lose the least to rounding. That amount
    is returned too, and is NaN if any score was.
    """
    prospects = candidates.score + words.lookahead(candidates.state.context, candidates.state.node)
    largest = prospects.max()
    largest = jnp.where(largest == -jnp.inf, 0, largest)

    # One hypothesis that is not in the middle of a word is always kept, so that the search can end.
    can_end = words.vocabulary.lexicon.can_end_at(candidates.state.node[:width])
    on_blank = jnp.where(can_end, prospects[:width], -jnp.inf)
    reserved = on_blank.argmax()
    is_reserved = (jnp.arange(len(prospects)) == reserved) & (on_blank[reserved] > -jnp.inf) & (width > 1)

    chosen = gather(candidates, lax.top_k(jnp.where(is_reserved, jnp.inf, prospects), width)[1])
    return chosen._replace(score=jnp.where(_is_repeated(chosen.state), -jnp.inf, chosen.score - largest)), largest


def _is_repeated(states: State) -> jax.Array:
    """Flags each state that an earlier one equals. A collision of hashes may leave one, which only wastes some room."""
    fields = jax.tree.leaves(states)
    count, hashes = len(fields[0]), jnp.zeros_like(fields[0], jnp.uint32)
    for field in fields:
        hashes = (hashes + field.astype(jnp.uint32)) * np.uint32(0x9E3779B1)
    size = 16 * power_of_two(count)
    slots, ranks = (hashes >> (33 - size.bit_length())).astype(jnp.int32), jnp.arange(count, dtype=jnp.int32)
    first = gather(jnp.full(size, count, jnp.int32).at[slots].min(ranks, mode="promise_in_bounds"), slots)
    is_equal = jnp.stack([gather(field, first) == field for field in fields]).all(axis=0)
    return is_equal & (first != ranks)


def _traced_back(words: WordScores, progress: _Progress) -> Best:
    """Ends every hypothesis's word and sentence, and follows the best one's links back to the first frame."""
    beam = progress.beam
    finished = words.finish(beam.state.context, beam.state.node)
    totals = beam.score[:, None] + finished.scores + words.end(finished.context)
    rank, homophone = jnp.divmod(totals.argmax().astype(jnp.int32), totals.shape[1])

    def step_back(rank: jax.Array, frame: tuple[Link, jax.Array]) -> tuple[jax.Array, tuple[Link, jax.Array]]:
        link, column = read_row(frame, rank)
        return link.parent, (link, column)

    _, taken = lax.scan(step_back, rank, (progress.links, progress.columns), reverse=True)
    links, columns = taken
    score = totals[rank, homophone] + progress.subtracted.sum()
    return Best(score, columns, jnp.append(links.word, finished.words[rank, homophone]))
