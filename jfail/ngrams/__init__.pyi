from ._backoff import Backoff as Backoff
from ._case import (
    Case as Case,
    are_turkic as are_turkic,
    composed as composed,
    decomposed as decomposed,
    folded as folded,
    ignores_case as ignores_case,
    in_any_case as in_any_case,
    is_bracketed as is_bracketed,
)
from ._counts import expected_counts as expected_counts
from ._editing.mixing import (
    checked_weights as checked_weights,
    interpolate as interpolate,
    mixed as mixed,
    mixture_weights as mixture_weights,
)
from ._editing.pruning import prune as prune, pruned as pruned, require_size_or_threshold as require_size_or_threshold
from ._editing.table import from_table as from_table, table as table
from ._estimating.estimate import (
    checked_thresholds as checked_thresholds,
    estimate as estimate,
    estimated_ngrams as estimated_ngrams,
)
from ._histories import Histories as Histories, Scores as Scores, histories as histories, listed_ends as listed_ends
from ._listed import (
    IMPOSSIBLE as IMPOSSIBLE,
    Ngrams as Ngrams,
    by_node as by_node,
    filled_in as filled_in,
    score_missing as score_missing,
    tables_of as tables_of,
)
from ._listing import LN10 as LN10, listed_ngrams as listed_ngrams, scored_ngrams as scored_ngrams
from ._marks import (
    Marks as Marks,
    Unlabelled as Unlabelled,
    unlabelled_of as unlabelled_of,
    with_unlabelled as with_unlabelled,
)
from ._match import Match as Match
from ._old_scores import (
    as_language_model as as_language_model,
    has_old_scores as has_old_scores,
    is_language_model as is_language_model,
    refuse_second_language_model as refuse_second_language_model,
    with_old_scores as with_old_scores,
)
from ._perplexity import Perplexity as Perplexity, perplexity as perplexity
from ._phrases import listed_phrases as listed_phrases, phrases as phrases
from ._scored import ScoredNgrams as ScoredNgrams
from ._scripts import (
    UNSPACED as UNSPACED,
    are_unspaced as are_unspaced,
    in_letters as in_letters,
    is_unspaced as is_unspaced,
    without_needless_spaces as without_needless_spaces,
)
from ._spell_out import HomophoneError as HomophoneError, spell_out as spell_out, spelt_automaton as spelt_automaton
from ._spellings import (
    NO_TEXT as NO_TEXT,
    GivenSpellings as GivenSpellings,
    Level as Level,
    Spellings as Spellings,
    each_spelling as each_spelling,
    vocabulary_of as vocabulary_of,
)
from ._spelt import Spelt as Spelt
from ._trie import Trie as Trie
from ._unknown import (
    UnknownWord as UnknownWord,
    checked_penalty as checked_penalty,
    require_unknown_word as require_unknown_word,
)
from ._words import (
    BEGIN as BEGIN,
    END as END,
    EPSILON_NAMES as EPSILON_NAMES,
    LISTED as LISTED,
    SENTENCE_MARKS as SENTENCE_MARKS,
    UNKNOWN_WORDS as UNKNOWN_WORDS,
    UNLISTED as UNLISTED,
    Words as Words,
    labels_of as labels_of,
    listed as listed,
)
from ._writing import (
    BLANKS as BLANKS,
    SPACES as SPACES,
    After as After,
    Writing as Writing,
    is_blank as is_blank,
    is_special as is_special,
    token_list as token_list,
)
