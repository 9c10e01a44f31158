"""Runs the host's loops: as plain Python while there is little to do, and compiled by Numba from then on.

A *loop* is a function over NumPy arrays and integers, in the subset of Python that Numba compiles. Compiled code checks
no bounds, so its callers validate what they pass. It raises nothing either, since Numba would leak its arrays. A loop
whose output has no size known beforehand is given some *room*, and returns how much it needs: see `with_room`.
"""

from __future__ import annotations

import functools
import hashlib
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from jfail._base.limits import check_limit, limit
from jfail._base.workers import interruptibly

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")

# Work is counted in the arcs, states or nodes that a loop goes through. Python does this much in the time that it takes
# to import Numba and to load compiled code from the disk.
_uncompiled_work_left = 60_000.0
# Compiled code does not see Ctrl-C. It takes about a tenth of a second for this much, so more runs beside the caller.
_LONG_WORK = 1_000_000

_lock = threading.Lock()
_unknown_to_numba: list[tuple[Callable[..., Any], Callable[..., Any], bool]] = []


def loop(work: Callable[..., int]) -> Callable[[_Function], _Function]:
    """Marks a loop that Python or another loop calls. `work` takes the same arguments, and estimates the job's size."""

    def decorate(function: _Function) -> _Function:
        compiled = _Compiled(function)

        @functools.wraps(function)
        def run(*arguments: Any) -> Any:
            global _uncompiled_work_left
            amount = work(*arguments)
            _uncompiled_work_left -= amount + 10
            return function(*arguments) if _uncompiled_work_left >= 0 else compiled(arguments, amount > _LONG_WORK)

        _unknown_to_numba.append((run, function, False))
        return cast(_Function, run)

    return decorate


def inner(function: _Function) -> _Function:
    """Marks a small function that only loops call. It is inlined in them, and must not return an array."""
    _unknown_to_numba.append((function, function, True))
    return function


def with_room(attempt: Callable[[int], tuple[int, _Result]], room: int, name: str, *message: str) -> _Result:
    """Calls `attempt(room)` with more room until that is enough, but never with more than the limit `name`.

    An attempt returns the room that it needs at least, and a result that counts only if it had that room. `message` is
    as for `check_limit`.
    """
    while True:
        needed, result = attempt(min(room, limit(name)))
        check_limit(name, needed, *message)
        if needed <= room:
            return result
        room = max(needed, 2 * room)


class _Compiled:
    """A loop as machine code, which is made or loaded at its first call. It releases the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._dispatcher: Any = None

    def __call__(self, arguments: tuple[Any, ...], is_long: bool) -> Any:
        if self._dispatcher is None:
            with _lock:
                self._dispatcher = self._dispatcher or _compile(self._function, arguments)
        return interruptibly(self._dispatcher, *arguments) if is_long else self._dispatcher(*arguments)


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Compiles a loop for the types of these arguments, or loads it from Numba's cache."""
    import numba

    while _unknown_to_numba:
        _introduce(*_unknown_to_numba.pop())
    # Numba looks a function up in its cache by name, and notices a change only in that function's own file. So the name
    # stands for all else that the machine code depends on.
    named = types.FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{digest_of_source()}{'_checked' * bool(numba.config.BOUNDSCHECK)}"

    def compiled(cache: bool) -> Any:
        dispatcher = numba.njit(cache=cache, nogil=True, **_options(function))(named)
        dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return dispatcher

    try:
        return compiled(cache=True)
    except (RuntimeError, OSError):  # There is no folder that it may write to, or the disk is full.
        return compiled(cache=False)


def _introduce(called: Callable[..., Any], function: Callable[..., Any], is_inner: bool) -> None:
    """Tells Numba to compile `function` wherever a loop calls `called`."""
    from numba.extending import overload

    overload(called, jit_options={"forceinline": is_inner, **_options(function)}, strict=False)(lambda *_: function)


def _options(function: Callable[..., Any]) -> dict[str, Any]:
    """Counting references would take most of a loop's time, so it is left out of any that makes no array by `np`.

    Such a function must not return an array, nor call one that does.
    """
    return {"_nrt": "np" in function.__code__.co_names, "error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def digest_of_source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]
