"""Keeps the layers' compiled functions on disk, so that a later process neither traces nor compiles them.

JAX's own cache would still trace them, and turning it on would change the user's other code. Whatever goes wrong here
costs only time.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import platform
import tempfile
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib

from jfail._base.cache import MOST_BYTES, cache_folder
from jfail._base.loops import digest_of_source

_SETTINGS = "XLA_FLAGS", "JFAIL_REFERENCE", "JFAIL_PLAIN_LOOPS"
_loaded: dict[Hashable, Callable[..., Any]] = {}


def run_stored(
    key: Hashable, function: Callable[..., Any], arrays: Sequence[Any], num_results: int, device: Any
) -> Any:
    """Does `jax.jit(function)(*arrays)`, which returns a list. The `repr` of `key` must stand for all that it does."""
    key = key, tuple((x.shape, x.dtype) for x in arrays), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if (key, device) not in _loaded:
        folder = cache_folder() if device.platform == "cpu" else None
        path = folder and folder / "layers" / _name_of(key)
        compiled = path and _load(path, len(arrays), num_results, device)
        if not compiled:
            compiled = jax.jit(function).lower(*arrays).compile()
            if path:
                _store(path, compiled)
        _loaded[key, device] = compiled
    return _loaded[key, device](*arrays)


def _name_of(key: Hashable) -> str:
    """The host's name is part of it, since machines with other processors may share a home folder."""
    versions = digest_of_source(), jax.__version__, jaxlib.__version__, platform.python_version(), platform.uname()
    settings = [*map(os.environ.get, _SETTINGS)], sorted(jax.config.values.items())
    return hashlib.sha256(repr((key, versions, settings)).encode()).hexdigest()


def _load(path: Path, num_arguments: int, num_results: int, device: Any) -> Callable[..., Any] | None:
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import deserialize_and_load

        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            trees = jax.tree.structure(((0,) * num_arguments, {})), jax.tree.structure([0] * num_results)
            return deserialize_and_load(content[32:], *trees, device.client, [device])
    return None


def _store(path: Path, compiled: Any) -> None:
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        content, total = serialize(compiled)[0], 0
        path.parent.mkdir(0o700, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(hashlib.sha256(content).digest() + content)
        os.replace(draft.name, path)
        for entry in sorted(path.parent.iterdir(), key=os.path.getmtime, reverse=True):
            if (total := total + entry.stat().st_size) > MOST_BYTES:
                entry.unlink()
