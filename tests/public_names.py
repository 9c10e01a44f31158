"""Lists the package's public names, for comparing with public_surface.txt."""

import dataclasses
import functools
import importlib.util
import inspect

import jfail

MODULES = jfail, jfail.semirings, jfail.crf, jfail.ctc, jfail.ngrams, jfail.lattices, jfail.tagger, jfail.fenwick
HAS_TORCH = importlib.util.find_spec("torch") is not None
if HAS_TORCH:
    MODULES += (jfail.torch,)
BUILT_BY_USERS = "Semiring", "Weights", "VariableOrderCRF", "BackoffCTC", "Rescorer", "Tagger", "CRF", "CTCLoss"


def signature(function):
    if inspect.isclass(function):  # A `__new__` that only checks the call would hide the parameters.
        function = functools.partial(function.__init__, None)
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def members(cls):
    """A class's own public names."""
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    names = dict.fromkeys([*fields, *vars(cls)])
    # JAX needs `tree_flatten` and PyTorch `extra_repr`, and scikit-learn adds `set_fit_request` and its like.
    return [name for name in names if not name.startswith(("_", "tree_", "extra_")) and not name.endswith("_request")]


def public_names():
    """Each dotted name, with its parameters if users call it."""
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_called = name in BUILT_BY_USERS or inspect.isfunction(inspect.unwrap(value))
            yield path + (signature(value) if is_called else "")
            for member in members(value) if inspect.isclass(value) else ():
                found = getattr(value, member, None)
                is_method = inspect.isroutine(found) and callable(found)
                yield f"{path}.{member}" + (signature(found) if is_method else "")
