"""The base of the public classes that hold what the host has worked out from an automaton."""

from __future__ import annotations

from typing import Self

from jfail._base.errors import JfailError
from jfail.automaton import Automaton


class Built:
    """Refuses a call of the class itself with an automaton, and names the method that builds one."""

    _builder = "from_automaton"

    def __new__(cls, *fields: object, **named: object) -> Self:
        if any(isinstance(field, Automaton) for field in (*fields, *named.values())):
            raise JfailError(f"A {cls.__name__} is not built directly. Use `{cls.__name__}.{cls._builder}(...)`.")
        return super().__new__(cls)
