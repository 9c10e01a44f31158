"""How a network's tokens write words: which are text, what characters each adds, and where words part."""

from __future__ import annotations

import dataclasses
import enum
import itertools
import re
from collections.abc import Hashable, Iterable, Sequence, Set

from jfail._base.errors import JfailError
from jfail._base.names import by_number
from jfail.ngrams._case import Case, composed, is_bracketed
from jfail.ngrams._scripts import is_unspaced
from jfail.ngrams._spellings import NO_TEXT

SPACES = (" ", "|", "<space>", "▁", "<sp>", "<SPACE>", "<SP>", "<spc>", "[space]", "[SPACE]")
"""The names that networks and models give the space between words."""

BLANKS = ("<blank>", "<blk>", "<ctc_blank>", "<b>", "[blank]")
"""The names that can only mean the blank."""

_SPECIAL = frozenset({*map(str.lower, NO_TEXT), "<pad>", "<mask>", "<bos>", "<eos>", "<sos>", "<sos/eos>"}) | {
    f"[{name}]" for name in ("pad", "unk", "cls", "sep", "mask")
}
_BYTE = re.compile("<0x([0-9A-Fa-f]{2})>")  # SentencePiece's.
# GPT-2's tokens are bytes. Those that print stand for themselves, and the others for characters from U+0100 on.
_PRINTING = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_BYTE_OF = dict(enumerate(sorted({*range(256)} - {*_PRINTING}), 0x100))


class _Mark(enum.Enum):
    """How pieces are marked, as a pattern whose group is a marked piece's text."""

    STARTS = "▁(.+)"  # SentencePiece.
    STARTS_AS_BYTES = "Ġ(.+)"  # GPT-2.
    STARTS_BY_LINE = "_([^_]+)"  # flashlight.
    CONTINUES = "##(.+)"  # BERT, and NeMo's vocab.txt.
    GOES_ON = "(.+)@@"  # subword-nmt.
    ENDS = "(.*)</w>"

    @classmethod
    def of(cls, names: Sequence[str]) -> _Mark | None:
        """Finds the commonest. A single token that begins with a line is more likely a noise, as `_sil` is."""
        counts = {mark: sum(mark.text_of(name) is not None for name in names) for mark in cls}
        counts[cls.STARTS_BY_LINE] -= "_" not in names
        return max((mark for mark in cls if counts[mark] > 0), key=counts.__getitem__, default=None)

    def text_of(self, name: str) -> str | None:
        return found[1] if (found := re.fullmatch(self.value, name)) else None


class After(enum.IntEnum):
    """What a token says of the next one."""

    NOTHING = 0
    SAME_WORD = 1
    NEW_WORD = 2


def token_list(tokens: Iterable[str]) -> list[str]:
    """Lists a user's tokens in the order of their columns."""
    names = by_number(tokens) if isinstance(tokens, Iterable) and not isinstance(tokens, str | Set) else None
    if not names or not all(isinstance(name, str) for name in names):
        raise JfailError(
            f"`tokens` is {tokens!r:.60}. Give each column's string in order, or a dict from those to their columns."
        )
    return list(names)


def is_special(token: Hashable) -> bool:
    """Says whether a token is one that tokenizers add, such as `<s>` or `[UNK]`, and that is no text."""
    return isinstance(token, str) and (not token or token.lower() in _SPECIAL)


def is_blank(token: str) -> bool:
    return token.lower() in BLANKS


@dataclasses.dataclass(frozen=True)
class Writing:
    """What each column adds to a text. A separator is a token that starts a word and has no letters.

    Attributes:
        tokens: each column's.
        texts: its characters, without a piece's mark; None for the blank and for a token that is no text. A byte that
            is part of a character is a surrogate, as Python escapes it.
        starts_word: whether it ends the word before it.
        after: what it says of the token after it.
        mark: that of the pieces, if there are any.
        case: the one that texts are printed in.
        is_turkic: as `are_turkic` says.
    """

    tokens: tuple[Hashable, ...]
    texts: tuple[str | None, ...]
    starts_word: tuple[bool, ...]
    after: tuple[After, ...]
    mark: _Mark | None
    case: Case = Case.MIXED
    is_turkic: bool = False

    @classmethod
    def of(cls, tokens: Sequence[Hashable], blank: int) -> Writing:
        """Tells pieces from characters by their marks. With no marks and no separator, nothing starts a word."""
        names = [None if at == blank or is_special(token) else str(token) for at, token in enumerate(tokens)]
        mark = _Mark.of(ordinary := [name for name in names if name])
        lone_marks = {_Mark.STARTS_AS_BYTES: ["Ġ"], _Mark.STARTS_BY_LINE: ["_"]}.get(mark or _Mark.STARTS, ["▁", " "])
        separator = next((name for name in (lone_marks if mark else SPACES) if name in ordinary), None)
        texts, starts_word, after = zip(*(_read(name, mark, separator) for name in names))
        return cls(tuple(tokens), texts, starts_word, after, mark)

    @property
    def separator(self) -> Hashable:
        """The token that is a space and nothing else, or None."""
        return next((token for token, text in zip(self.tokens, self.texts) if text == ""), None)

    @property
    def marks_words(self) -> bool:
        """Whether it has a way to say where a word ends."""
        return self.has_pieces or any(self.starts_word)

    def parts_words(self, columns: Sequence[int]) -> bool:
        """Says whether there is a space anywhere between these tokens."""
        return any(self.after[x] == After.NEW_WORD or self.starts_word[y] for x, y in itertools.pairwise(columns))

    def text(self, columns: Iterable[int]) -> str:
        """Joins the columns' tokens, with a space between words."""
        joined = "".join(
            " " * self.starts_word[at] + (self.texts[at] or "") + " " * (self.after[at] == After.NEW_WORD)
            for at in columns
        )
        joined = joined.encode(errors="surrogateescape").decode(errors="replace").replace("▁", " ")
        return composed(self.case.applied_to(re.sub(" +", " ", joined).strip(" "), self.is_turkic))

    @property
    def has_pieces(self) -> bool:
        """Whether some tokens are marked as pieces."""
        return self.mark is not None

    def is_boundary(self, word: Hashable) -> bool:
        """Says whether a model's word is a space, or is marked as these pieces are."""
        return word in SPACES or (self.mark is not None and self.mark.text_of(str(word)) is not None)

    @property
    def has_bytes(self) -> bool:
        """Whether some tokens hold only a part of a character."""
        return bool(re.search("[\udc80-\udcff]", "".join(filter(None, self.texts))))

    @property
    def is_by_characters(self) -> bool:
        """Whether each token is one character, a separator, or a name in brackets such as [noise]."""
        return not self.has_pieces and all(len(text) == 1 or is_bracketed(text) for text in self.texts if text)


def _read(name: str | None, mark: _Mark | None, separator: str | None) -> tuple[str | None, bool, After]:
    """Returns a token's `texts`, `starts_word` and `after`."""
    if name is None or name == separator:
        return name and "", name is not None, After.NOTHING
    unmarked = mark.text_of(name) if mark else None
    text, is_marked = name if unmarked is None else unmarked, unmarked is not None
    if byte := _BYTE.fullmatch(name):
        text = bytes.fromhex(byte[1]).decode(errors="surrogateescape")
    elif mark == _Mark.STARTS_AS_BYTES and not is_bracketed(name):
        text = text.translate(_BYTE_OF).encode("latin-1", "replace").decode(errors="surrogateescape")
    text = composed(text)
    if text.isspace() and mark:
        return "", True, After.NOTHING

    # Where a piece without a mark is a whole word, so is each Chinese character. But no space follows one.
    is_whole = not is_marked and not is_unspaced(text)
    if mark == _Mark.GOES_ON:
        return text, False, After.SAME_WORD if is_marked else After.NEW_WORD if is_whole else After.NOTHING
    if mark == _Mark.ENDS:
        return text, False, After.NEW_WORD if is_marked else After.SAME_WORD
    return text, is_whole if mark == _Mark.CONTINUES else is_marked, After.NOTHING
