"""The base of the public classes that hold what the host has worked out from an automaton."""

from __future__ import annotations

from typing import Any, Self

from jfail._base.errors import JfailError
from jfail.automaton import Automaton


class Built:
    """Its fields are private, so a call of the class itself with an automaton is pointed to the right one."""

    _builder = "from_automaton"

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        if any(isinstance(field, Automaton) for field in (*fields, *named.values())):
            raise JfailError(f"A {cls.__name__} is not built directly. Use `{cls.__name__}.{cls._builder}(...)`.")
        return super().__new__(cls)
