"""Symbol tables in the text form that OpenFst and Kaldi share."""

from __future__ import annotations

import itertools
import os
from collections.abc import Collection, Mapping, Sequence

from jfail._base.errors import JfailError
from jfail._files.io.kinds import SYMBOLS, kinds_of
from jfail._files.io.output import all_or_nothing, holds_something, looking_at_old_file, open_output
from jfail._files.io.source import PathOrFile, Source, identity, is_integer, open_source, shown
from jfail.automaton import Automaton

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


def write_symbols(file: PathOrFile, names: Sequence[str], given: Mapping[str, int]) -> None:
    """Writes a table for these names, of which the first is epsilon. A table that is there already only gains names."""
    old = dict[str, int]()
    if holds_something(file):
        with looking_at_old_file(), open_source(file) as source:
            old = read_symbols(source, None) if SYMBOLS in kinds_of(source) else {}  # type: ignore[arg-type]
    table, taken = dict(old), names_by_number(old)
    for name, number in (dict(given) | {names[0]: 0}).items():
        if table.setdefault(name, number) != number or (name not in old and number and number in taken):
            raise JfailError(
                f"{file} numbers its words differently, and other files may rely on that: {name!r} would be {number}. "
                "Name another table, or delete this one first."
            )
    used = set(table.values())
    free = (number for number in itertools.count(1) if number not in used)
    table |= {name: next(free) for name in names if name not in table}
    if table != old:
        with all_or_nothing() as outputs:
            if old:
                outputs.in_place.add(identity(os.stat(file)))  # type: ignore[arg-type]
            with open_output(file, SYMBOLS) as stream:
                stream.write("".join(f"{name}\t{number}\n" for name, number in table.items()).encode())


def symbol_table_of(fsa: Automaton) -> dict[str, int]:
    """Returns the table that an automaton was read with, which may be empty."""
    return fsa._cache.get("symbol_table", {})


def with_symbol_table(fsa: Automaton, table: Mapping[str, int]) -> Automaton:
    fsa._cache["symbol_table"] = dict(table)
    return fsa


def names_by_number(numbers: Mapping[str, int]) -> dict[int, str]:
    """Inverts a symbol table. Where a number has several names, it takes the first."""
    return {number: name for name, number in reversed(list(numbers.items()))}


def require_one_reading(source: Source, digits: Collection[str], symbols: Mapping[str, int]) -> None:
    """Refuses labels that are all digits, if they could be the table's names as well as its numbers."""
    fits = all(x in symbols for x in digits) and {*map(int, digits)} <= {0, *symbols.values()}
    if differing := [x for x in digits if fits and symbols[x] != int(x)]:
        raise source.error(
            f"the labels, such as {differing[0]}, fit the symbol table as names and as numbers. Say which they are: "
            "labels='names' or 'numbers' (--labels)."
        )
