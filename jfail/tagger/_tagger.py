"""`Tagger`: the tagger as an estimator of scikit-learn."""

from __future__ import annotations

import io
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jfail._base.arrays import where
from jfail._base.checks import require_count
from jfail._base.errors import JfailError
from jfail._files.io.source import PathOrFile
from jfail.crf import END, START, span_roles
from jfail.tagger import _saving as saving
from jfail.tagger._labels import Tag, rows_of
from jfail.tagger._metrics import accuracy, are_span_tags, entities
from jfail.tagger._model import Model
from jfail.tagger._settings import Settings
from jfail.tagger._training import train

try:
    from sklearn.base import BaseEstimator
    from sklearn.exceptions import NotFittedError
except ImportError as error:
    raise ImportError("jfail.tagger needs the extra `tagger`. Install it: pip install scikit-learn") from error


Token = Mapping[str, object] | Iterable[str]
"""A token's features: names with values, or just names."""
Sentences = Iterable[Sequence[Token]]
Tags = Iterable[Sequence[Tag | Collection[Tag] | None] | None]
"""For each token of each sentence: its tag, a choice of several, or None for any."""


class Entity(NamedTuple):
    """A span of a sentence.

    Attributes:
        start: its first token.
        end: the token after its last.
        kind: such as "PER".
        probability: that just these tokens are such an entity, summed over all the taggings of the others.
    """

    start: int
    end: int
    kind: str
    probability: float


class _Rows(list[Any]):
    """A list that NumPy takes for one object a sentence, so that `cross_val_predict` can join ragged ones."""

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return np.fromiter(self, object, len(self))

    def __reduce__(self) -> tuple[object, ...]:
        return list, (list(self),)


class _NamesForeignSettings:
    """Explains a setting of sklearn-crfsuite's. In `Tagger` itself, this `__new__` would hide the signature."""

    def __new__(cls, *_: object, **settings: object) -> Self:
        if cls is Tagger and (foreign := [name for name in settings if name not in Settings._fields]):
            raise TypeError(
                f"Tagger has no setting {', '.join(foreign)}. Of sklearn-crfsuite's, keep only c1, c2, max_iterations "
                f"and verbose. Its own are {', '.join(Settings._fields)}."
            )
        return super().__new__(cls)


class Tagger(_NamesForeignSettings, BaseEstimator):
    """A variable-order CRF over tokens' features, trained by averaged Adagrad.

    `X[i][t]` is a list of strings or a dict, in which a string value is an indicator, a number or a boolean is a
    weight, and nested names are joined with colons. Features that training never saw are ignored.

    Args:
        order: the most tags of history.
        min_count: how often a tag n-gram must occur to get a weight. With up to 64 tags, every pair gets one.
        c1: the coefficient of the L1 penalty on the summed loss, as in CRFsuite.
        c2: that of the squared L2 penalty.
        max_iterations: passes over the data.
        learning_rate: Adagrad's.
        dropout: how often training hides a feature that occurs once. Frequent ones are hidden less.
        bio: whether only well-formed BIO or BIOES taggings are possible. None tells from the tags and the data.
        random_state: the seed, which makes a run repeatable; None takes a fresh one.
        verbose: whether to show progress. None does so on a terminal.

    Examples:
        >>> from jfail.tagger import features
        >>> X = [features(text.split()) for text in ("the dog barks", "a cat sleeps")]
        >>> tagger = Tagger().fit(X, [["DET", "NOUN", "VERB"]] * 2)
        >>> tagger.predict([features(["the", "cat"])])
        [['DET', 'NOUN']]
    """

    def __init__(
        self,
        order: int = 2,
        *,
        min_count: int = 2,
        c1: float = 0.0,
        c2: float = 0.02,
        max_iterations: int = 15,
        learning_rate: float = 0.7,
        dropout: float = 0.4,
        bio: bool | None = None,
        random_state: int | None = 0,
        verbose: bool | None = None,
    ) -> None:
        self.order, self.min_count, self.c1, self.c2, self.max_iterations = order, min_count, c1, c2, max_iterations
        self.learning_rate, self.dropout, self.bio = learning_rate, dropout, bio
        self.random_state, self.verbose = random_state, verbose

    def fit(self, X: Sentences, y: Tags, X_dev: Sentences | None = None, y_dev: Tags | None = None) -> Tagger:
        """Trains afresh. `y[i][t]` is a tag, a set of tags of which any is right, or None if it is not known.

        With a dev set, the best pass is kept, by accuracy or for BIO tags by entity F1, and three worse ones stop it.
        """
        if (X_dev is None) != (y_dev is None):
            raise JfailError("A dev set needs both `X_dev` and `y_dev`. Give the two, or neither.")
        settings = Settings(**self.get_params()).checked()
        model, scores = train(X, y, None if X_dev is None else (X_dev, y_dev), settings)
        self._saved = saving.Saved(model, settings, scores)
        return self

    def predict(self, X: Sentences, allowed: Tags | None = None) -> list[list[Tag]]:
        """Finds each sentence's best tags. `allowed` is shaped like `fit`'s `y`, and limits the tags at each token."""
        return _Rows(self._model.best(self._model.encode(X), allowed))

    def predict_marginals(self, X: Sentences, allowed: Tags | None = None) -> list[list[dict[Tag, float]]]:
        """Returns every tag's probability at each token."""
        model = self._model
        return [[dict(zip(model.tags, row)) for row in x.tolist()] for x in model.marginals(model.encode(X), allowed)]

    def predict_nbest(self, X: Sentences, n: int, allowed: Tags | None = None) -> list[list[tuple[list[Tag], float]]]:
        """Finds up to `n` taggings of each sentence, best first, each with its probability."""
        return self._model.nbest(self._model.encode(X), require_count("n", n), allowed)

    def predict_entities(self, X: Sentences) -> list[list[Entity]]:
        """Lists the entities of each sentence's best tags, each with its probability. The tags must be BIO or such."""
        model = self._model
        if not are_span_tags(model.tags):
            raise JfailError("The tags do not mark entities, as B-PER does. Use `span_probability` or the marginals.")
        corpus, roles = model.encode(X), span_roles(map(str, model.tags))
        best = model.best(corpus)
        found = [sorted(entities(tags, roles)) for tags in best]
        spans = [[(first, tags[first : last + 1]) for first, last, _ in own] for tags, own in zip(best, found)]
        return [
            [Entity(first, last + 1, kind, probability) for (first, last, kind), probability in zip(own, row.tolist())]
            for own, row in zip(found, model.span_probabilities(corpus, spans))
        ]

    def span_probability(self, xseq: Sequence[Token], start: int, tags: Sequence[Tag]) -> float:
        """Returns the probability that a sentence has `tags` from token `start` on; in BIO, as a whole entity."""
        model = self._model
        if isinstance(tags, str) or not set(tags) <= set(model.tags):
            raise JfailError(f"`tags` is {tags!r:.80}. Give a list of the tagger's own, which are in `classes_`.")
        if not 0 <= start <= len(xseq) - len(tags):
            raise JfailError(f"{len(tags)} tags from token {start} on do not fit in {len(xseq)}. Check `start`.")
        return float(model.span_probabilities(model.encode([xseq]), [[(start, tags)]])[0][0])

    def predict_single(self, xseq: Sequence[Token]) -> list[Tag]:
        """Does `predict` for one sentence."""
        return self.predict([xseq])[0]

    def predict_marginals_single(self, xseq: Sequence[Token]) -> list[dict[Tag, float]]:
        """Does `predict_marginals` for one sentence."""
        return self.predict_marginals([xseq])[0]

    def score(self, X: Sentences, y: Tags) -> float:
        """Returns the fraction of tokens that are tagged rightly."""
        corpus = self._model.encode(X)
        return accuracy(self._model.best(corpus), rows_of(y, "y", corpus.lengths))

    @property
    def classes_(self) -> list[Tag]:
        """The tags, in the order that training met them."""
        return list(self._model.tags)

    @property
    def dev_scores_(self) -> list[float]:
        """The score on the dev set after each pass."""
        return list(self._fitted.dev_scores)

    @property
    def attributes_(self) -> list[str]:
        """The features' names."""
        return list(self._model.names)

    @property
    def num_attributes_(self) -> int:
        """How many features training saw."""
        return len(self._model.names)

    @property
    def size_(self) -> int:
        """The bytes of the saved form."""
        return len(self.__getstate__()["saved"]) if self._model else 0

    @property
    def state_features_(self) -> dict[tuple[str, Tag], float]:
        """Each weight of a feature with a tag that is not 0."""
        (dense, bounds, tags, sparse), names, known = self._model.table, self.attributes_, self._model.tags
        rare, (rows, columns) = len(dense) + np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)), np.nonzero(dense)
        used = where(sparse != 0)
        entries = (
            np.append(rows, rare[used]),
            np.append(columns, tags[used]),
            np.append(dense[rows, columns], sparse[used]),
        )
        return {(names[row], known[tag]): weight for row, tag, weight in zip(*(x.tolist() for x in entries))}

    @property
    def transition_features_(self) -> dict[tuple[Tag, ...], float]:
        """The weight of each pair of tags, or -inf if it is banned. `ngram_features_` has the others too."""
        return self._ngrams(lambda ngram: len(ngram) == 2 and START not in ngram and END not in ngram)

    @property
    def ngram_features_(self) -> dict[tuple[Tag, ...], float]:
        """The weight of each tag n-gram, which may begin with `crf.START` and end with `crf.END`."""
        return self._ngrams(lambda _: True)

    def _ngrams(self, wanted: Any) -> dict[tuple[Tag, ...], float]:
        model = self._model
        weights = dict(zip(model.contexts.ngrams, model.ngrams.tolist()))
        pairs = (weights | dict.fromkeys(model.contexts.banned, -np.inf)).items()
        return {tuple(model.tags[x] if isinstance(x, int) else x for x in own): y for own, y in pairs if wanted(own)}

    def save(self, path: PathOrFile) -> None:
        """Writes jfail's versioned form, which `jfail tag` reads too. The write is atomic."""
        saving.save(path, self._fitted)

    @classmethod
    def load(cls, path: PathOrFile) -> Tagger:
        """Reads what `save` or `jfail train` wrote, or any release's `examples/tagger.py`."""
        tagger = cls(**(saved := saving.load(path)).settings._asdict())
        tagger._saved = saved
        return tagger

    @property
    def _fitted(self) -> saving.Saved:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This Tagger has not been trained. Call `fit` first, or `Tagger.load`.")
        return self._saved

    @property
    def _model(self) -> Model:
        return self._fitted.model

    def __sklearn_is_fitted__(self) -> bool:
        return "_saved" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        """Keeps only plain values and the saved form, so that a pickle loads in every later release."""
        state = {"attributes": {name: x for name, x in vars(self).items() if name != "_saved"}, "saved": None}
        if not self.__sklearn_is_fitted__():
            return state
        self.save(stream := io.BytesIO())
        return state | {"saved": stream.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(Settings()._asdict() | state["attributes"])
        if state["saved"] is not None:
            self._saved = saving.load(io.BytesIO(state["saved"]))
