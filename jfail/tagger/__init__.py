"""A CRF tagger of any order, with the interface of sklearn-crfsuite. `Tagger` needs the extra `jfail[tagger]`."""

# _tagger.py          the public `Tagger`, with its _settings.py and _saving.py
# _features.py        tokens as a sparse matrix of features; _labels.py does the same for tags
# _tagged_files.py    the public `read_tagged`, with a reader for each layout in _tagged/
# _model.py           a trained model and its queries, with _table.py for the weights and _dense.py for small models
# _training.py        the epochs and early stopping, judged by _metrics.py
# _learner.py         one step of training, with _adagrad.py and the tag n-grams of _ngrams.py

from typing import TYPE_CHECKING

from jfail._base.exports import imported_on_use

if TYPE_CHECKING:
    from jfail.tagger._features import features
    from jfail.tagger._tagged_files import read_tagged
    from jfail.tagger._tagger import Tagger

__all__ = ["Tagger", "features", "read_tagged"]

# The commands use this package without `Tagger`, and so without scikit-learn.
__getattr__ = imported_on_use(__name__, {"features": "_features", "read_tagged": "_tagged_files", "Tagger": "_tagger"})
