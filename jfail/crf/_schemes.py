"""The bans that BIO and BIOES tag names imply."""

from __future__ import annotations

import re
from collections.abc import Iterable

from jfail._base.errors import JfailError, warn
from jfail._base.names import by_number
from jfail.crf._tables import END, START, Ngram

_NAME = re.compile(r"([BIESLUM])(?:[-_](.*))?", re.DOTALL)
_SYNONYMS = {"L": "E", "U": "S", "M": "I"}


def bio_bans(tags: Iterable[str]) -> tuple[Ngram, ...]:
    """Lists the pairs that no well-formed sequence of these tags has, for `Contexts.ban`. `tags[i]` names tag i.

    A dict from each name to its number serves too. In BIO, `I-X` may only follow `B-X` or `I-X`. If any name begins
    with `E-` or `S-`, the scheme is BIOES: `E-X` is bound in the same way, and `B-X` and `I-X` must be followed by
    `I-X` or `E-X`. BILOU and BMES are read as BIOES, and `_` as `-`. Any other name, such as `O` or `<pad>`, lies
    outside every span.

    >>> bio_bans(["O", "B-PER", "I-PER"])
    (('<s>', 2), (0, 2))
    """
    names = [] if isinstance(tags, str | set | frozenset) else list(by_number(tags) or ())
    if not names or not all(isinstance(name, str) for name in names):
        raise JfailError(f"`tags` is {tags!r}. List the tags' names in order, such as ['O', 'B-PER', 'I-PER'].")
    matches = map(_NAME.fullmatch, names)
    parsed = [(_SYNONYMS.get(found[1], found[1]), found[2]) if found else ("O", None) for found in matches]
    roles = {role for role, _ in parsed}
    if roles == {"O"} and names != ["O"]:
        raise JfailError(f"No tag's name begins with B-, I-, E- or S-; the first is {names[0]!r}. Rename them so.")
    if stranded := [name for name, (role, kind) in zip(names, parsed) if role in "IE" and ("B", kind) not in parsed]:
        warn(
            f"The tag {stranded[0]} has no B- tag to follow, so it is banned everywhere. Add that tag; if spans may "
            "begin with I-, as in IOB1, convert the data to BIO."
        )

    def allowed(before: tuple[str, str | None], after: tuple[str, str | None]) -> bool:
        if after[0] in "IE":
            return before[0] in "BI" and before[1] == after[1]
        return before[0] not in "BI" or not roles & {"E", "S"}

    outside = ("O", None)
    befores: list[tuple[int | str, tuple[str, str | None]]] = [(START, outside), *enumerate(parsed)]
    return tuple((a, b) for a, x in befores for b, y in [*befores[1:], (END, outside)] if not allowed(x, y))
