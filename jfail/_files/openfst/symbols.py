"""Symbol tables in the text form that OpenFst and Kaldi share."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from jfail._files.io.source import PathOrFile, Source, is_integer, open_source, shown

SymbolTable = PathOrFile | Mapping[str, int]
Names = Mapping[int, str] | None


def read_symbols(table: SymbolTable, encoding: str | None) -> dict[str, int]:
    """Reads each name's number, from a file of `name number` lines or from a mapping."""
    if isinstance(table, Mapping):
        return dict(table)
    numbers: dict[str, int] = {}
    with open_source(table, encoding) as source:
        for line, fields in source.rows():
            if len(fields) != 2:
                raise source.error(
                    f"the line has {len(fields)} fields. A symbol table has `name number` on each.", line
                )
            number = int(fields[1]) if is_integer(fields[1]) else source.index(fields[1], "the symbol's number", line)
            if numbers.setdefault(fields[0], number) != number:
                source.warn(
                    f"the symbol {shown(fields[0])} has a number already. The first stands, as in OpenFst.", line
                )
    return numbers


def names_by_number(numbers: Mapping[str, int]) -> dict[int, str]:
    """Inverts a symbol table. Where a number has several names, it takes the first."""
    return {number: name for name, number in reversed(list(numbers.items()))}


def warn_if_both_fit(source: Source, digits: Collection[str], symbols: Mapping[str, int], read_as: str) -> None:
    """Warns of labels that are all digits, if they could be the table's names as well as its numbers."""
    fits = all(x in symbols for x in digits) and {*map(int, digits)} <= {0, *symbols.values()}
    if differing := [x for x in digits if fits and symbols[x] != int(x)]:
        source.warn(
            f"the labels, such as {differing[0]}, fit the symbol table as names and as numbers, and are read as "
            f"{read_as}. Say which they are: labels='names' or 'numbers' (--labels)."
        )
