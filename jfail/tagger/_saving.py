"""A tagger in the saved form."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jfail._base.errors import JfailError
from jfail._files.io.container import damage_reported, is_saved, read_container, write_container
from jfail._files.io.source import PathOrFile, Source, open_source
from jfail.crf import contexts_arrays, stored_contexts
from jfail.tagger._model import Model
from jfail.tagger._settings import Settings
from jfail.tagger._table import Table


class Saved(NamedTuple):
    """`column` is the one that `jfail train` was given, after its format: "conllu:xpos". So is `word_column`."""

    model: Model
    settings: Settings
    dev_scores: list[float]
    column: str | None = None
    word_column: str | None = None


def save(path: PathOrFile, saved: Saved) -> None:
    model = saved.model
    header = {"num_tags": len(model.tags), "tags": model.tags, "features": list(model.names), "column": saved.column}
    header |= {"settings": saved.settings._asdict(), "dev_scores": saved.dev_scores}
    header |= {"word_column": saved.word_column} if saved.word_column else {}
    arrays = contexts_arrays(model.contexts) | {f"table/{name}": x for name, x in model.table._asdict().items()}
    write_container(path, "tagger", header, arrays | {"ngrams": model.ngrams}, version=2)


def load(path: PathOrFile | Source) -> Saved:
    with open_source(path) as source, damage_reported(source):
        if not is_saved(source):
            remedy = "Open a pickle with `pickle.load`" if source.head(1) == b"\x80" else "Name the model first"
            raise source.error(f"this is not a tagger that jfail saved. {remedy}; CRFsuite's files do not load.")
        header, arrays = read_container(source, "tagger", "crf")
        contexts = stored_contexts(header, arrays)
        if header["kind"] == "crf":
            if not {"tags", "feature_names"} <= header["texts"].keys():
                raise source.error("the file holds a CRF's weights, and no tagger. Open it with jfail.crf.load.")
            header, arrays = _from_example(header["texts"], arrays, contexts.order)
        table = Table(*(arrays[f"table/{name}"] for name in Table._fields))
        model = Model(
            header["tags"], {name: at for at, name in enumerate(header["features"])}, table, contexts, arrays["ngrams"]
        )
        _check(model)
        settings = Settings(**header["settings"]).checked()
        columns = (x and str(x) for x in (header["column"], header.get("word_column")))
        return Saved(model, settings, [*map(float, header["dev_scores"])], *columns)


def _from_example(texts: dict[str, Any], arrays: dict[str, Any], order: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Loads what the example tagger of jfail 1.0 saved: a CRF, with a full table of features."""
    table = Table(arrays["weights/features"], np.zeros(1, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32))
    header = {"tags": texts["tags"], "features": texts["feature_names"], "settings": {"order": order}}
    own = {f"table/{name}": x for name, x in table._asdict().items()} | {"ngrams": arrays["weights/ngrams"]}
    return header | {"dev_scores": [], "column": None}, own


def _check(model: Model) -> None:
    (dense, bounds, tags, sparse), count = model.table, model.contexts.num_tags
    shapes = (
        (len(dense), count),
        (len(model.names) - len(dense) + 1,),
        (len(sparse),),
        (len(tags),),
        (len(model.contexts),),
    )
    arrays = *model.table, model.ngrams
    if tuple(x.shape for x in arrays) != shapes or "".join(x.dtype.kind for x in arrays) != "fiiff":
        raise JfailError("its arrays do not fit together")
    if bounds[0] or bounds[-1] != len(tags) or (np.diff(bounds) < 0).any() or ((tags < 0) | (tags >= count)).any():
        raise JfailError("an index is out of range")
    if len(set(model.tags)) != count or not isinstance(model.tags, list):
        raise JfailError("its tags do not fit its weights")
    if not all(np.isfinite(x).all() for x in (dense, sparse)) or not (model.ngrams < np.inf).all():
        raise JfailError("a weight is NaN or infinite")
