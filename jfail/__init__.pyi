from . import (
    backward as backward,
    crf as crf,
    ctc as ctc,
    fenwick as fenwick,
    lattices as lattices,
    ngrams as ngrams,
    semirings as semirings,
    tagger as tagger,
    torch as torch,
)
from ._base.errors import (
    CycleError as CycleError,
    FormatError as FormatError,
    JfailError as JfailError,
    JfailWarning as JfailWarning,
    LimitError as LimitError,
)
from ._base.limits import limits as limits
from ._files.arpa.reader import read_arpa as read_arpa
from ._files.arpa.writer import write_arpa as write_arpa
from ._files.lattices.kaldi import read_kaldi as read_kaldi
from ._files.lattices.slf import read_slf as read_slf
from ._files.openfst.reader import read_fst as read_fst
from ._files.openfst.writer import write_fst as write_fst
from ._files.saved import load as load, save as save
from .automaton import ANY as ANY, Automaton as Automaton
from .backward import backward_values as backward_values, marginals as marginals, pathsum as pathsum
from .chain import Chain as Chain, total as total, unroll as unroll
from .drawing import draw as draw
from .expansion import expand as expand
from .ngrams import (
    Backoff as Backoff,
    Spelt as Spelt,
    estimate as estimate,
    histories as histories,
    phrases as phrases,
    spell_out as spell_out,
)
from .paths import Path as Path, best_path as best_path, entropy as entropy, sample as sample, top_k as top_k
from .products import (
    Filled as Filled,
    Intersection as Intersection,
    Products as Products,
    best_strings as best_strings,
    fill_blanks as fill_blanks,
    intersect as intersect,
    intersect_batch as intersect_batch,
    sentence as sentence,
)
from .scheduling import (
    Schedule as Schedule,
    Stats as Stats,
    batch as batch,
    pad as pad,
    schedule as schedule,
    stats as stats,
)
from .scorer import Scorer as Scorer
from .weights import Weights as Weights

__version__: str
