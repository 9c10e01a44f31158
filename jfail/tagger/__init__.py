"""A CRF tagger of any order, with the interface of sklearn-crfsuite. `Tagger` needs the extra `jfail[tagger]`."""

from typing import TYPE_CHECKING

from jfail._base.exports import imported_on_use

if TYPE_CHECKING:
    from jfail.tagger._features import features
    from jfail.tagger._tagged_files import read_tagged
    from jfail.tagger._tagger import Tagger

__all__ = ["Tagger", "features", "read_tagged"]

# The commands use this package without `Tagger`, and so without scikit-learn.
__getattr__ = imported_on_use(__name__, {"features": "_features", "read_tagged": "_tagged_files", "Tagger": "_tagger"})
