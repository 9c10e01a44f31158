"""A CRF tagger of any order, with the interface of sklearn-crfsuite. `Tagger` needs the extra `jfail[tagger]`."""

# _tagger.py          the public `Tagger`, with its _settings.py and _saving.py
# _features.py        tokens as a sparse matrix of features; _labels.py does the same for tags
# _tagged_files.py    the public `read_tagged`, with a reader for each layout in _tagged/
# _model.py           a trained model and its queries, with _table.py for the weights and _dense.py for small models
# _training.py        the epochs and early stopping, judged by _metrics.py
# _learner.py         one step of training, with _adagrad.py and the tag n-grams of _ngrams.py

import lazy_loader

# __init__.pyi lists what other packages may use. It is imported on use, so the commands need no scikit-learn.
__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = ["Entity", "Tagger", "features", "read_tagged"]
