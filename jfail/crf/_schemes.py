"""The bans that BIO and BIOES tag names imply."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TypeAlias

from jfail._base.errors import JfailError
from jfail._base.names import by_number
from jfail.crf._tables import END, START, Ngram

Role: TypeAlias = tuple[str, str | None]
"""A tag's letter in a span, which is B, I, E, S or O, and the kind of span."""

OUTSIDE: Role = ("O", None)
_SYNONYMS = {"L": "E", "U": "S", "M": "I"}
_USUAL = re.compile(r"(?P<letter>[BIESLUM])(?:[-_](?P<kind>.*))?", re.DOTALL)
_OTHER_STYLES = (
    re.compile(r"(?P<letter>[BIESLUM])[-_:.](?P<kind>.+)", re.DOTALL | re.IGNORECASE),
    re.compile(r"(?P<kind>.+)[-_:.](?P<letter>[BIESLUM])", re.DOTALL | re.IGNORECASE),
)


def span_roles(names: Iterable[str]) -> dict[str, Role]:
    """Reads tags such as B-PER. Any other name is outside every span.

    PER-B, b-per and B:PER are read too, but only if all the names are written that way, since NN-S need be no span's.
    """
    names = list(names)
    ordinary = [name for name in names if name not in ("O", "o") and name[:1] not in ("<", "[")]

    def fits(style: re.Pattern[str]) -> bool:
        letters = {found["letter"].upper() if (found := style.fullmatch(name)) else None for name in ordinary}
        return None not in letters and "B" in letters

    style = next((style for style in (_USUAL, *_OTHER_STYLES) if fits(style)), _USUAL)
    roles = dict.fromkeys(names, OUTSIDE)
    for name in ordinary:
        if found := style.fullmatch(name):
            letter = found["letter"].upper()
            roles[name] = _SYNONYMS.get(letter, letter), found["kind"]
    return roles


def bio_bans(tags: Iterable[str]) -> tuple[Ngram, ...]:
    """Lists the pairs that no well-formed sequence of these tags has, for `Contexts.ban`. `tags[i]` names tag i.

    A dict from each name to its number serves too. In BIO, `I-X` may only follow `B-X` or `I-X`. If any name begins
    with `E-` or `S-`, the scheme is BIOES: `E-X` is bound in the same way, and `B-X` and `I-X` must be followed by
    `I-X` or `E-X`. BILOU and BMES are read as BIOES, `_` as `-`, and `X-B` or `b-x` as `B-X` if all are written so.
    Any other name, such as `O` or `<pad>`, lies outside every span.

    Examples:
        >>> bio_bans(["O", "B-PER", "I-PER"])
        (('<s>', 2), (0, 2))
    """
    names = [] if isinstance(tags, str | set | frozenset) else list(by_number(tags) or ())
    if not names or not all(isinstance(name, str) for name in names):
        raise JfailError(f"`tags` is {tags!r}. List the tags' names in order, such as ['O', 'B-PER', 'I-PER'].")
    parsed = [*map(span_roles(names).__getitem__, names)]
    if {role for role, _ in parsed} == {"O"} and names != ["O"]:
        raise JfailError(f"No tag's name begins with B-, I-, E- or S-; the first is {names[0]!r}. Rename them so.")
    if stranded := [name for name, (role, kind) in zip(names, parsed) if role in "IE" and ("B", kind) not in parsed]:
        raise JfailError(
            f"The tag {stranded[0]} has no B- tag to follow, so it would be banned everywhere. Add that tag. If spans "
            "may begin with I-, as in IO and IOB1, ban nothing, or convert the data to BIO."
        )

    return bans_of(parsed)


def bans_of(parsed: list[Role]) -> tuple[Ngram, ...]:
    """Lists the pairs that are not well formed, of tags with these roles."""
    roles = {role for role, _ in parsed}

    def allowed(before: Role, after: Role) -> bool:
        if after[0] in "IE":
            return before[0] in "BI" and before[1] == after[1]
        return before[0] not in "BI" or not roles & {"E", "S"}

    befores: list[tuple[int | str, Role]] = [(START, OUTSIDE), *enumerate(parsed)]
    return tuple((a, b) for a, x in befores for b, y in [*befores[1:], (END, OUTSIDE)] if not allowed(x, y))
