"""`BeamDecoder`, against enumeration of the alignments, the exact decoder and KenLM."""

import itertools
import json
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close
from scorer.test_scorer import marked_model
from word_models import WORDS, every_alignment, log_prob, model_of, random_entries

import jfail
from jfail import ctc

TOKENS = {
    "characters": ["-", "|", "a", "b"],
    "sentencepiece": ["-", "▁a", "▁ab", "b", "ab", "▁"],
    "wordpiece": ["-", "~a", "~b", "##b", "##ab"],
}
MASKS = np.array([[1, 1, 1, 1, 1], [1, 1, 1, 1, 1], [0, 1, 0, 1, 1], [1, 1, 0, 0, 0], [0, 0, 0, 0, 0]], bool)
WIDE = 512


def heard(tokens, text):
    """Emissions in which each character of `text` is one frame's likeliest token."""
    return np.asarray(jax.nn.log_softmax(8 * np.eye(len(tokens))[[tokens.index(x) for x in text]]))


def check_against_enumeration(decoder, model, tokens, score_of, tolerance, **settings):
    emissions = 3 * np.random.default_rng(0).normal(size=(*MASKS.shape, len(tokens)))
    emissions[~MASKS] = np.nan
    decoded = decoder.decode(model.weights, emissions, MASKS, WIDE, **settings)
    for row, (mask, words) in enumerate(zip(MASKS, decoder.spell(decoded))):
        paths = [(read + score_of(x)[0], at, x) for at, read, x in every_alignment(tokens, emissions[row, mask])]
        score, columns, spelt = max(paths)
        assert_close(decoded.score[row], score, tolerance)
        assert (tuple(decoded.alignment[row][mask].tolist()), words) == (columns, score_of(spelt)[1])
        assert (decoded.alignment[row][~mask] == -1).all()


@pytest.mark.quick_cases("float32-characters")
@pytest.mark.parametrize("kind", TOKENS)
def test_a_wide_beam_finds_the_best_alignment(tolerance, kind):
    entries, tokens = random_entries(0, unknown=kind == "characters"), TOKENS[kind]
    model = model_of(entries)
    decoder = ctc.BeamDecoder.from_model(model, [token.lstrip("~") for token in tokens], 0)
    for scale, bonus, penalty in ((0.5, 1.0, math.inf), (0.25, -1.0, 0.5), (0.0, 3.0, math.inf)):

        def score_of(words, scale=scale, bonus=bonus, penalty=penalty):
            score = log_prob(entries, words, penalty)
            return (scale * score if score > -math.inf else score) + bonus * len(words), words

        settings = {"lm_scale": scale, "word_bonus": bonus, "unknown_penalty": penalty}
        check_against_enumeration(decoder, model, tokens, score_of, tolerance, **settings)


@pytest.mark.slow
def test_boosted_phrases_and_words_that_share_a_spelling():
    """Only phrases have "bb", and the tokens cannot tell "A" from "a"."""
    entries, tokens = random_entries(1, (*WORDS, "A", "Ab")), TOKENS["characters"]
    boosts, model = {("a", "b"): 4.0, ("bb",): 6.0, ("b", "b"): -math.inf, ("b",): 0.5}, model_of(entries)
    decoder = ctc.BeamDecoder.from_model(model, tokens, 0, phrases=boosts)

    def score_of(spelt):
        def score(words):
            boost = sum(
                boosts.get(words[start:end], 0)
                for start, end in itertools.combinations(range(4), 2)
                if end <= len(words)
            )
            return 0.5 * log_prob(entries, words, 1.0, free=["bb"]) + len(words) + boost

        readings = itertools.product(*([x for x in entries if x.lower() == word] or [word] for word in spelt))
        return max((score(words), list(words)) for words in readings)

    check_against_enumeration(decoder, model, tokens, score_of, 2e-4, lm_scale=0.5, unknown_penalty=1.0)
    assert decoder.symbols == (*model.symbols, "bb")


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [math.inf, 1.5])
def test_a_wide_beam_agrees_with_the_exact_decoder(tolerance, penalty):
    model, tokens = model_of(random_entries(2)), ["a", "b", "|", "<s>", "<pad>"]
    emissions = 2 * np.random.default_rng(1).normal(size=(8, 60, 5))
    spelt = jfail.spell_out(model, unknown_penalty=penalty)
    weights = spelt.with_word_bonus(spelt.weights.scaled(0.5), 1.0)
    merged = emissions.copy()  # To the beam, <s> counts as the blank.
    merged[..., 4] = np.logaddexp(emissions[..., 3], emissions[..., 4])
    exact = ctc.BackoffCTC(ctc.Topology.from_model(spelt, tokens, -1), weights, merged).argmax()
    decoder = ctc.BeamDecoder.from_model(model, tokens, -1)
    decoded = decoder.decode(model.weights, emissions, beam=4096, lm_scale=0.5, unknown_penalty=penalty)
    assert decoded.alignment.tolist() == exact.tolist()


def test_words_come_with_their_frames_and_in_the_models_case():
    model, tokens = jfail.phrases({"to be": 0.0, "bet": 0.0}), ["<pad>", "<unk>", " ", *"BEOT"]
    decoder = pickle.loads(pickle.dumps(ctc.BeamDecoder.from_model(model, tokens, 0)))
    frames = [" ", "T", "T", "<pad>", "O", "<pad>", " ", " ", "<pad>", " ", "B", "O", "<pad>", "O", "T", "<pad>"]
    decode = jax.jit(lambda decoder, x, penalty: decoder.decode(model.weights, x, beam=4, unknown_penalty=penalty))
    decoded = decode(decoder, heard(tokens, frames), 1.0)
    assert decoder.spell(decoded) == ["to", "boot"]
    assert [x[:3].tolist() for x in decoded[:3]] == [[model.symbols.index("to"), -2, -1], [1, 10, -1], [5, 15, -1]]

    # However narrow the beam, a hypothesis that can end survives.
    closed = decode(decoder, heard(tokens, [*["<pad>"] * 12, *"TO B"]), math.inf)
    assert decoder.spell(closed)[0] == "to"
    for value, score in ((np.nan, np.nan), (np.inf, np.nan), (-np.inf, -np.inf)):
        spoilt = decode(decoder, jnp.asarray(heard(tokens, frames)).at[3].set(value), 1.0)
        np.testing.assert_equal(float(spoilt.score), score)
        assert {x for field in spoilt[:4] for x in field.tolist()} == {-1}


@pytest.mark.slow
def test_a_lexicon_and_a_model_with_sentence_marks():
    model, tokens = marked_model(), ["-", "|", "AY", "B", "IY"]
    decoder = ctc.BeamDecoder.from_model(model, tokens, 0, spellings=[("a", "AY |"), ("b", "B IY"), ("b", ["B"])])
    emissions = 100 * np.stack([heard(tokens, x.split()) for x in ("AY | B IY", "AY | B -")])
    decoded = decoder.decode(model.weights, emissions, lm_scale=1, word_bonus=0)
    assert decoder.spell(decoded) == [["a", "b"]] * 2
    assert_close(decoded.score, emissions.max(axis=-1).sum(axis=-1) - 105.25)


@pytest.mark.slow
def test_a_phrase_survives_a_narrow_beam_until_its_boost_comes():
    model, tokens = model_of(random_entries(0)), TOKENS["characters"]
    emissions = 0.25 * heard(tokens, "ba|a-b|a-b")
    decoder = ctc.BeamDecoder.from_model(model, tokens, 0, phrases={"BA aa bb": 60.0})
    assert decoder.spell(decoder.decode(model.weights, emissions, beam=8)) == ["ba", "aa", "bb"]


@pytest.mark.slow
@pytest.mark.newest
def test_transformations_and_empty_shapes():
    model, tokens = model_of(random_entries(0)), TOKENS["characters"]
    decoder, emissions = (
        ctc.BeamDecoder.from_model(model, tokens, 0),
        np.random.default_rng(0).normal(size=(2, 3, 9, 4)),
    )
    decode = jax.jit(lambda x, scale: decoder.decode(model.weights, x, beam=8, lm_scale=scale))
    assert_close(jax.vmap(decode, (0, None))(emissions, 0.5), decode(emissions, 0.5))
    assert np.shape(decoder.spell(decoder.decode(model.weights, emissions[:, :, :0], beam=8))) == (2, 3, 0)
    assert decode(emissions[0, :0], 0.5).words.shape == (0, 9)
    for platform in ("cuda", "tpu"):
        assert jax.export.export(decode, platforms=[platform])(emissions, 0.5).out_avals[-1].shape == (2, 3)


def test_refusals_name_their_cause():
    model = jfail.phrases({"to be or not": 0.0})
    decoder, emissions = ctc.BeamDecoder.from_model(model, "-|beortn", 0), np.zeros((3, 8))
    for message, call in {
        "no token marks where a word ends": lambda: ctc.BeamDecoder.from_model(model, "-beot", 0),
        "spell none of the model's words": lambda: ctc.BeamDecoder.from_model(model, "-|αβ", 0),
        "cannot spell 'x'": lambda: ctc.BeamDecoder.from_model(model, "-|beortn", 0, phrases={"to x": 1}),
        "has the boost 'high'": lambda: ctc.BeamDecoder.from_model(model, "-|beortn", 0, phrases={"to": "high"}),
        "not a phrase with its weight": lambda: ctc.BeamDecoder.from_model(model, "-|beortn", 0, phrases=["to"]),
        "from_model": lambda: ctc.BeamDecoder(model, "-|beot", 0),
        r"Give \[\*batch, frames, 8\]": lambda: decoder.decode(model.weights, emissions.T),
        "`beam` is 0": lambda: decoder.decode(model.weights, emissions, beam=0),
        "Lower `beam`": lambda: decoder.decode(model.weights, emissions, beam=10**9),
        "from 0 to 1e30": lambda: decoder.decode(model.weights, emissions, unknown_penalty=-10.0),
        "`lm_scale` is nan": lambda: decoder.decode(model.weights, emissions, lm_scale=math.nan),
        "what `decode` returns": lambda: decoder.spell([1, 2]),
    }.items():
        with pytest.raises(jfail.JfailError, match=message):
            call()
    with pytest.warns(jfail.JfailWarning, match="spell 1 of the model's words, and not 'to', 'or', 'not'"):
        ctc.BeamDecoder.from_model(model, "-|be", 0)


@pytest.mark.slow
def test_real_speech_is_scored_as_kenlm_scores_it(data):
    kenlm, path = pytest.importorskip("kenlm"), data / "lm/earnest5.arpa.gz"
    model, peer = jfail.read_arpa(path), kenlm.Model(str(path))
    vocabulary = json.loads((data / "ctc/speech_vocab.json").read_text())
    decoder = ctc.BeamDecoder.from_model(model, sorted(vocabulary, key=vocabulary.get), 0)
    with np.load(data / "ctc/speech.npz") as archive:
        for emissions in (archive[key][:120] for key in sorted(archive)[:8]):
            decoded = decoder.decode(model.weights, emissions, lm_scale=0.5, unknown_penalty=math.inf)
            words, read = decoder.spell(decoded), emissions[range(len(emissions)), decoded.alignment].sum(dtype=float)
            assert len(words) > 2
            assert_close(decoded.score, read + 0.5 * math.log(10) * peer.score(" ".join(words)) + len(words), 1e-5)
