"""What the sweep calls, grouped by the file of `Inputs` that holds each call's input as text.

Each entry prepares what its call needs, and returns the call. Only that is timed.
"""

from __future__ import annotations

import io
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jfail
from benchmarks.sweep.inputs import TAGS, TOKENS, Inputs
from jfail import crf, ctc, lattices, ngrams, tagger

Calls = dict[str, Callable[[Inputs], Callable[[], Any]]]


def _key() -> jax.Array:
    return jax.random.key(0)


def _arcs(fsa: jfail.Automaton) -> list[tuple[Any, ...]]:
    labels = [fsa.symbols[label] for label in fsa.labels]
    return [*zip(fsa.sources.tolist(), labels, fsa.targets.tolist(), np.asarray(fsa.weights.arcs).tolist())]


def _products(x: Inputs) -> list[jfail.Automaton]:
    return [jfail.intersect(jfail.sentence(words), x.model) for words in x.sentences[: 1 + len(x.sentences) // 10]]


def _listed(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    return lambda: [*function(*arguments)]


def _write_lattices(read: list[lattices.Lattice], to: str) -> None:
    lattices.write(io.BytesIO(), read, to=to)


def _scoring(method: str) -> Callable[[Inputs], Callable[[], Any]]:
    def prepare(x: Inputs) -> Callable[[], Any]:
        scorer = jfail.Scorer.from_automaton(x.model)
        return partial(getattr(scorer, method), x.model.weights, scorer.encode(x.sentences))

    return prepare


def _torch(prepare: Callable[..., Callable[[], Any]]) -> Callable[[Inputs], Callable[[], Any]]:
    def with_torch(x: Inputs) -> Callable[[], Any]:
        import torch

        import jfail.torch

        return prepare(x, jfail.torch, lambda array: torch.tensor(np.asarray(array)))

    return with_torch


def _torch_crf(method: str, *more: Any) -> Callable[[Inputs], Callable[[], Any]]:
    return _torch(
        lambda x, layers, tensor: partial(getattr(layers.CRF(len(TAGS), True), method), tensor(x.crf.emissions), *more)
    )


TEXT: Calls = {
    "estimate": lambda x: partial(jfail.estimate, x.sentences),
    "estimate, of characters": lambda x: partial(jfail.estimate, x.sentences, tokens=TOKENS),
    "ngrams.perplexity": lambda x: partial(ngrams.perplexity, x.model, x.sentences),
    "ngrams.mixture_weights": lambda x: partial(ngrams.mixture_weights, [x.model, x.other_model], x.sentences),
    "Scorer.encode": lambda x: partial(jfail.Scorer.from_automaton(x.model).encode, x.sentences),
    "Scorer.score": _scoring("score"),
    "Scorer.token_scores": _scoring("token_scores"),
    "sentence": lambda x: _listed(map, jfail.sentence, x.sentences),
    "intersect, of a tenth of the sentences": lambda x: partial(_products, x),
    "batch, of those": lambda x: partial(jfail.batch, _products(x)),
    "phrases": lambda x: partial(jfail.phrases, {" ".join(words[:3]): 1.0 for words in x.sentences}),
    "ctc.error_rates": lambda x: partial(
        ctc.error_rates, *([" ".join(words[at:]) for words in x.sentences] for at in (0, 1))
    ),
}

MODEL: Calls = {
    "read_arpa": lambda x: partial(jfail.read_arpa, x.arpa),
    "write_arpa": lambda x: lambda model=x.model: jfail.write_arpa(io.BytesIO(), model),
    "read_fst": lambda x: partial(jfail.read_fst, x.fst),
    "write_fst": lambda x: lambda model=x.model: jfail.write_fst(io.BytesIO(), model),
    "load": lambda x: partial(jfail.load, x.saved),
    "save": lambda x: lambda model=x.model: jfail.save(io.BytesIO(), model),
    "histories": lambda x: partial(jfail.histories, x.model),
    "ngrams.table": lambda x: partial(ngrams.table, x.model),
    "ngrams.from_table": lambda x: partial(ngrams.from_table, ngrams.table(x.model)),
    "ngrams.interpolate": lambda x: partial(ngrams.interpolate, [x.model, x.other_model]),
    "ngrams.prune": lambda x: partial(ngrams.prune, x.model, x.model.num_arcs // 2),
    "Scorer.from_automaton": lambda x: partial(jfail.Scorer.from_automaton, x.model),
    "Scorer.next_scores": lambda x: partial(
        (s := jfail.Scorer.from_automaton(x.model)).next_scores, x.model.weights, s.start(32)
    ),
    "Scorer.advance": lambda x: partial(
        (s := jfail.Scorer.from_automaton(x.model)).advance, s.start(32), np.ones(32, int)
    ),
    "Backoff.from_automaton": lambda x: partial(jfail.Backoff.from_automaton, x.model),
    **{
        f"Backoff.{name}": lambda x, name=name: partial(
            getattr(jfail.Backoff.from_automaton(x.model), name), x.model.weights
        )
        for name in ("sums", "tied", "normalised")
    },
    "Chain.from_automaton": lambda x: partial(jfail.Chain.from_automaton, x.model),
    "Chain.closure": lambda x: partial(jfail.Chain.from_automaton(x.model).closure, x.model.weights),
    "fill_blanks": lambda x: partial(jfail.fill_blanks, [x.words[0], "_", x.words[1]], x.model),
    "spell_out": lambda x: partial(jfail.spell_out, x.model),
    "BeamDecoder.from_model": lambda x: partial(ctc.BeamDecoder.from_model, x.model, TOKENS, 0),
}

LATTICE: Calls = {
    "read_slf": lambda x: partial(jfail.read_slf, x.slf),
    "read_kaldi": lambda x: lambda path=x.kaldi: [*jfail.read_kaldi(path)],
    "lattices.write, slf": lambda x: partial(_write_lattices, [*lattices.read(x.slf)], "slf"),
    "lattices.write, kaldi-text": lambda x: partial(_write_lattices, [*lattices.read(x.slf)], "kaldi-text"),
    "Automaton.from_arcs": lambda x: partial(jfail.Automaton.from_arcs, _arcs(x.lattice), initial={0: 0}, final={1: 0}),
    "intersect": lambda x: partial(jfail.intersect, x.lattice, x.model),
    "intersect_batch": lambda x: partial(jfail.intersect_batch, [x.lattice], x.model),
    "schedule": lambda x: partial(jfail.schedule, x.product),
    "schedule, by general": lambda x: partial(jfail.schedule, x.product, "general"),
    **{
        function.__name__: lambda x, function=function: partial(function, x.product)
        for function in (jfail.stats, jfail.expand, jfail.total)
    },
    **{
        function.__name__: lambda x, function=function: partial(function, *x.planned)
        for function in (
            jfail.pad,
            jfail.pathsum,
            jfail.backward_values,
            jfail.marginals,
            jfail.entropy,
            jfail.best_path,
        )
    },
    "marginals, by general": lambda x: partial(
        jfail.marginals, jfail.schedule(x.product, "general"), x.product.weights
    ),
    "top_k, 10": lambda x: partial(jfail.top_k, *x.planned, 10),
    "sample, 10": lambda x: partial(jfail.sample, *x.planned, _key(), 10),
    "best_strings, 10": lambda x: partial(jfail.best_strings, x.product, 10),
    "ngrams.expected_counts": lambda x: partial(ngrams.expected_counts, [x.lattice], 2),
    "Rescorer.rescore": lambda x: _listed(lattices.Rescorer(x.model).rescore, [*lattices.read(x.slf)]),
    **{
        f"Rescored.{name}": lambda x, name=name: getattr(x.rescored, name)
        for name in ("posteriors", "timed_words", "lattice")
    },
}

TAGGED: Calls = {
    "read_tagged": lambda x: partial(tagger.read_tagged, x.columns),
    "features": lambda x: _listed(map, tagger.features, x.tagged[0]),
    "Tagger.fit": lambda x: partial(tagger.Tagger(verbose=False).fit, x.features, x.tagged[1]),
    **{
        f"Tagger.{name}": lambda x, name=name: partial(getattr(x.tagger, name), x.features)
        for name in ("predict", "predict_marginals", "predict_entities")
    },
    "Tagger.predict_nbest, 5": lambda x: partial(x.tagger.predict_nbest, x.features, 5),
    "Tagger.save": lambda x: lambda trained=x.tagger: trained.save(io.BytesIO()),
    "Contexts.from_sequences": lambda x: partial(crf.Contexts.from_sequences, x.tag_ids.tolist(), len(TAGS), order=2),
}

SCORES: Calls = {
    **{
        f"VariableOrderCRF.{name}": lambda x, name=name: getattr(x.crf, name)
        for name in ("log_partition", "marginals", "log_marginals", "ngram_marginals", "argmax", "entropy")
    },
    "VariableOrderCRF.log_prob": lambda x: partial(x.crf.log_prob, x.tag_ids),
    "VariableOrderCRF.span_log_prob": lambda x: partial(
        x.crf.span_log_prob, x.tag_ids, *np.full((2, len(x.tag_ids), 1), [[[2]], [[4]]])
    ),
    "VariableOrderCRF.top_k, 5": lambda x: partial(x.crf.top_k, 5),
    "VariableOrderCRF.sample": lambda x: partial(x.crf.sample, _key()),
    "VariableOrderCRF.kl_divergence": lambda x: partial(x.crf.kl_divergence, x.crf),
    "torch.CRF": _torch(
        lambda x, layers, tensor: partial(layers.CRF(len(TAGS), True), tensor(x.crf.emissions), tensor(x.tag_ids))
    ),
    "torch.CRF.decode": _torch_crf("decode"),
    "torch.CRF.marginals": _torch_crf("marginals"),
    "torch.CRF.top_k, 5": _torch_crf("top_k", 5),
}

EMISSIONS: Calls = {
    "Topology.from_model": lambda x: partial(ctc.Topology.from_model, x.letters, TOKENS, 0),
    **{
        f"BackoffCTC.{name}": lambda x, name=name: getattr(x.ctc, name)
        for name in ("log_partition", "marginals", "argmax")
    },
    "BackoffCTC.log_prob": lambda x: partial(x.ctc.log_prob, x.labels),
    "BackoffCTC.align": lambda x: partial(x.ctc.align, x.labels),
    "BackoffCTC.sample": lambda x: partial(x.ctc.sample, _key()),
    "ctc.collapse": lambda x: partial(ctc.collapse, x.emissions.argmax(-1), 0),
    "ctc.spans": lambda x: partial(ctc.spans, x.emissions.argmax(-1), 0),
    "ctc.decode, under letters": lambda x: partial(ctc.decode, x.letters, [*x.emissions], TOKENS),
    "ctc.decode, under words": lambda x: partial(ctc.decode, x.model, [*x.emissions], TOKENS),
    "BeamDecoder.decode": lambda x: partial(
        ctc.BeamDecoder.from_model(x.model, TOKENS, 0).decode, x.model.weights, x.emissions
    ),
    "torch.CTCLoss": _torch(
        lambda x, layers, tensor: partial(
            layers.CTCLoss(),
            tensor(x.emissions.swapaxes(0, 1)),
            tensor(x.labels),
            *([size] * len(x.labels) for size in (x.emissions.shape[1], x.labels.shape[1])),
        )
    ),
}

FUNCTIONS = {
    "text": TEXT,
    "arpa": MODEL,
    "slf": LATTICE,
    "columns": TAGGED,
    "scores_as_text": SCORES,
    "emissions_as_text": EMISSIONS,
}

# A word that names a file of `Inputs` stands for its path.
COMMANDS = [
    "estimate out.arpa text",
    "mix arpa arpa --output out.arpa",
    "prune arpa --threshold 1e-6 --output out.arpa",
    "score saved",
    "perplexity saved text",
    "rescore saved slf --nbest 5",
    "decode saved outputs --tokens tokens",
    "train out.jfail columns",
    "tag out.jfail columns",
    "pathsum slf",
    "info arpa",
    "convert arpa out.fst.txt",
]
