"""An automaton's weights, which are its differentiable half, and the checks on arrays that users give."""

from __future__ import annotations

import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jfail._base.errors import JfailError, OperandError
from jfail._base.flax import tell_flax_of, value_of
from jfail._base.narrowing import narrowed
from jfail._base.values import Array, Value, each_leaf, flatten, is_traced, num_rows, padded, padded_stack, rows
from jfail.semirings import Semiring

FIELDS = ("arcs", "failures", "initial", "final")


class Sizes(NamedTuple):
    """How many weights of each kind there are, with or without padding."""

    arcs: int
    failures: int
    states: int

    @property
    def lengths(self) -> tuple[int, int, int, int]:
        """The length of each of `FIELDS`."""
        return self.arcs, self.failures, self.states, self.states

    def fit_in(self, other: Sizes) -> bool:
        return self.arcs <= other.arcs and self.failures <= other.failures and self.states <= other.states


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Weights:
    """An automaton's weights: an immutable pytree that carries its semiring as static data.

    Attributes:
        arcs: [num_arcs] values, in the order the arcs were given.
        failures: [num_failures] values, likewise. If there are none it may be None, as Orbax requires.
        initial: [num_states] values.
        final: [num_states] values.
        semiring: what the values are.
    """

    arcs: Value
    failures: Value
    initial: Value
    final: Value
    semiring: Semiring = dataclasses.field(metadata={"static": True})

    def __post_init__(self) -> None:
        if "flax" in sys.modules:
            tell_flax_of(Weights, FIELDS)

    def replace(self, **changes: Any) -> Weights:
        """Returns a copy with some fields changed. Shapes are checked where it is used, so it may hold a batch.

        A new `semiring` converts no value. From `Log` to `MaxPlus` that is right, since both hold log scores. For other
        semirings, convert first: `jax.tree.map(jnp.exp, weights).replace(semiring=Real)`.
        """
        result = dataclasses.replace(self, **changes)
        if "initial" not in changes and _zeros_are_unconverted(result, self.semiring):
            raise JfailError(
                f"These weights would be labelled {result.semiring}, but still hold {self.semiring}'s zero, "
                f"{self.semiring.zero}, so sums over them would be wrong. Convert the values first, as in "
                "`jax.tree.map(jnp.exp, weights).replace(semiring=Real)`."
            )
        return result

    def _refuse_arithmetic(self, _: object) -> NoReturn:
        raise OperandError(
            "Weights have no arithmetic, since it would turn each -inf among them into NaN. Use `weights.scaled(0.5)` "
            "to scale the log scores, `weights.shifted(offsets)` to add to them, or `jax.tree.map`."
        )

    __mul__ = __rmul__ = __truediv__ = __pow__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse_arithmetic

    def scaled(self, factor: ArrayLike) -> Weights:
        """Multiplies every log score by `factor`, which may be trained. What is impossible stays so, even at 0.

        Multiplying the arrays would give NaN at each -inf, in the value or in the derivative.
        """
        number = as_array(factor, "factor")
        if number.ndim:
            raise JfailError(f"`factor` has the shape {number.shape}. Give one number; for several, use jax.vmap.")
        return _adjusted(self, lambda _, scores: scores * narrowed(number, scores.dtype, "factor"))

    def shifted(self, offsets: Weights) -> Weights:
        """Adds its offset to every log score. A weight of zero stays zero.

        This is how to train weights: start from `jax.tree.map(jnp.zeros_like, weights)` and optimise the offsets. They
        stay finite, where weight decay would turn each -inf among the weights themselves into NaN.
        """
        if not isinstance(offsets := value_of(offsets), Weights):
            raise JfailError(f"`offsets` is a {type(offsets).__name__}. Give `jax.tree.map(jnp.zeros_like, weights)`.")

        def add(name: str, scores: jax.Array) -> jax.Array:
            if not scores.size:
                return scores
            if (offset := as_array(getattr(offsets, name), f"offsets.{name}")).shape != scores.shape:
                raise JfailError(f"offsets.{name} has the shape {offset.shape}. Give one of {scores.shape}.")
            return scores + narrowed(offset, jnp.result_type(scores, offset), f"offsets.{name}", zero=-np.inf)

        return _adjusted(self, add)


def _zeros_are_unconverted(weights: Weights, old: Semiring) -> bool:
    """Tells whether the initial weights still hold the zero of the `old` semiring, where their own has another."""
    new, ends = weights.semiring, (weights.initial, weights.final)
    if not (isinstance(new, Semiring) and np.isscalar(old.zero) and np.isscalar(new.zero)) or old.zero == new.zero:
        return False
    if is_traced(ends) or not all(isinstance(column, np.ndarray | jax.Array) and column.size > 1 for column in ends):
        return False
    initial, final = map(np.asarray, ends)
    # Real's zero is Log's one. So there, converted weights are told by the new zero among them.
    if old.zero == new.one and (new.zero in initial or new.zero in final):
        return False
    return old.zero in initial


def _adjusted(weights: Weights, change: Callable[[str, jax.Array], jax.Array]) -> Weights:
    """Applies `change(field, log scores)` to the weights that are not zero."""
    semiring = weights.semiring
    if not (semiring.to_log and semiring.from_log):
        raise JfailError(f"{semiring} weights have no log scores. Use Log, Real, MaxPlus or Tropical weights.")
    columns = {}
    for name, column in zip(FIELDS, fields(weights)):
        scores = jnp.asarray(semiring.to_log(as_values(semiring, column, name)))
        possible = scores != -jnp.inf
        columns[name] = semiring.from_log(jnp.where(possible, change(name, jnp.where(possible, scores, 0)), -jnp.inf))
    return weights.replace(**columns)


def fields(weights: Weights) -> list[Value]:
    failures = rows(weights.arcs, slice(0)) if weights.failures is None else weights.failures
    return [weights.arcs, failures, weights.initial, weights.final]


def nan_as_zero(semiring: Semiring, initial: Value) -> Value:
    """Undoes what weight decay does to a zero of -inf, for a check of initial weights that no sum reads."""
    xp = jnp if is_traced(initial) else np
    return each_leaf(lambda x, zero: xp.where(xp.isnan(x), xp.full_like(x, zero), x), initial, semiring.zero)


def log_weights(weights: Weights, semiring: Semiring) -> Weights:
    """Converts the weights to log scores, and labels them as `semiring`, which is `Log` or `MaxPlus`."""
    if not (weights.semiring.to_log and weights.semiring.from_log):
        raise JfailError(
            f"{weights.semiring} weights cannot be ranked or sampled. Use Log, Real, MaxPlus or Tropical weights, or "
            "give the semiring `to_log` and `from_log`."
        )
    arcs, failures, initial, final = map(weights.semiring.to_log, fields(weights))
    return Weights(arcs, failures, initial, final, semiring)


def require_semiring(semiring: Semiring) -> Semiring:
    if not isinstance(semiring, Semiring):
        raise JfailError(f"`semiring` is {semiring!r}. Give one from jfail.semirings, such as jfail.semirings.Log.")
    return semiring


def as_array(given: object, name: str, remedy: str = "Give one array, padded if need be") -> Array:
    """Converts a user's argument to a NumPy array, or under a transformation to a JAX one."""
    if type(given) is np.ndarray:
        return given
    try:
        return _converted_to_array(_unwrapped(given))
    except ValueError:
        raise JfailError(f"`{name}` is ragged, or is not an array. {remedy}.") from None


@functools.lru_cache(maxsize=64)
def zeros_of(semiring: Semiring) -> tuple[list[np.ndarray], Any]:
    """Flattens the semiring's zero, whose structure, shapes and kinds of dtype are those of every value."""
    leaves, structure = flatten(semiring.zero)
    return [np.asarray(leaf) for leaf in leaves], structure


def as_values(semiring: Semiring, values: Value, name: str) -> Value:
    """Converts a column of values to arrays of the kind of dtype that the semiring uses."""
    zeros, structure = zeros_of(require_semiring(semiring))
    if isinstance(values, np.ndarray) and structure.num_nodes == 1:
        return _converted(values, zeros[0], semiring, name)
    try:
        leaves = [_array(_unwrapped(x)) for x in structure.flatten_up_to(values)]
    except (ValueError, TypeError) as error:
        raise JfailError(
            f"`{name}` does not hold {semiring} values. Give arrays arranged like {semiring.one}, with a leading axis."
        ) from error
    return structure.unflatten(_converted(leaf, zero, semiring, name) for leaf, zero in zip(leaves, zeros))


def checked(weights: Weights, sizes: Sizes | None) -> Weights:
    """Checks that the weights fit an automaton of these sizes, or of any, and returns them as arrays of one dtype."""
    if not isinstance(weights, Weights) and not isinstance(weights := value_of(weights), Weights):
        remedy = "Pass `fsa.weights` or its `replace(...)`"
        if isinstance(weights, dict):
            remedy = "Restore a checkpoint into a target that holds Weights, or pass `fsa.weights.replace(**arrays)`"
        raise JfailError(f"`weights` is of the type {type(weights).__name__}. {remedy}.")
    if _are_plain_floats(weights, sizes):
        return weights
    semiring = weights.semiring
    columns = [as_values(semiring, column, name) for name, column in zip(FIELDS, fields(weights))]
    for name, column, length in zip(FIELDS, columns, sizes.lengths if sizes else map(num_rows, columns)):
        for leaf, zero in zip(jax.tree.leaves(column), zeros_of(semiring)[0]):
            if leaf.shape != (length, *zero.shape):
                needed = f"needs {(length, *zero.shape)}" if sizes else f"needs {1 + zero.ndim} axes"
                raise JfailError(
                    f"weights.{name} has the shape {leaf.shape}, but this automaton {needed}. "
                    "Pass the weights of the automaton that was scheduled; for a batch of weights, use jax.vmap."
                )
    dtypes = jax.tree.map(lambda *leaves: np.result_type(*(leaf.dtype for leaf in leaves)), *columns)
    arcs, failures, initial, final = (jax.tree.map(_cast, column, dtypes) for column in columns)
    return Weights(arcs, failures, initial, final, semiring)


def _are_plain_floats(weights: Weights, sizes: Sizes | None) -> bool:
    """Recognises the usual weights, which need no converting, in a tenth of the time that converting takes."""
    dtype = getattr(weights.arcs, "dtype", None)
    if not isinstance(getattr(weights.semiring, "zero", None), float) or dtype not in (np.float32, default_float()):
        return False
    columns = weights.arcs, weights.failures, weights.initial, weights.final
    for column, length in zip(columns, sizes.lengths if sizes else [None] * 4):
        if not isinstance(column, np.ndarray | jax.Array) or column.dtype != dtype or column.ndim != 1:
            return False
        if length not in (None, column.shape[0]):
            return False
    return True


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def padded_to(weights: Weights, sizes: Sizes) -> Weights:
    """Appends zeros to each field, up to these sizes."""
    zero = weights.semiring.zero
    arcs, failures, initial, final = (padded(x, size, zero) for x, size in zip(fields(weights), sizes.lengths))
    return Weights(arcs, failures, initial, final, weights.semiring)


def stacked(batch: Sequence[Weights], sizes: Sizes) -> Weights:
    """Gives each of the weights a row, padded with zeros to these sizes."""
    semiring, columns = batch[0].semiring, zip(*map(fields, batch))
    arcs, failures, initial, final = (padded_stack(x, size, semiring.zero) for x, size in zip(columns, sizes.lengths))
    return Weights(arcs, failures, initial, final, semiring)


def _unwrapped(given: Any) -> Any:
    """Takes the array out of a variable of Keras, Flax or the like, which under a transformation hides a tracer."""
    if isinstance(given, list | tuple) and given and hasattr(given[0], "__jax_array__"):
        return [_unwrapped(x) for x in given]
    wraps = hasattr(given, "__jax_array__") and not isinstance(given, jax.Array)
    return jnp.asarray(given) if wraps else given


def _array(leaf: ArrayLike) -> Array:
    return leaf if isinstance(leaf, jax.Array) else _converted_to_array(leaf)


def _converted_to_array(given: Any) -> Array:
    is_plain = isinstance(given, (list, tuple)) and {*map(type, given)} <= {int, float}
    return jnp.asarray(given) if not is_plain and is_traced(given) else np.asarray(given)


def _cast(leaf: Array, dtype: DTypeLike) -> Array:
    return leaf if leaf.dtype == dtype else leaf.astype(dtype)


def _converted(leaf: Array, zero: np.ndarray, semiring: Semiring, name: str) -> Array:
    """Converts one leaf of a column to the kind of dtype that the same leaf of the semiring's zero has."""
    dtype = _dtype_for(leaf.dtype, zero.dtype)
    if dtype is None or leaf.ndim == 0:
        raise JfailError(f"`{name}` has the shape {leaf.shape} and dtype {leaf.dtype}. Give an array of numbers.")
    if zero.ndim and leaf.shape == (0,):
        leaf = leaf.reshape(0, *zero.shape)
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return narrowed(leaf, dtype, name, zero=zero) if dtype.kind in "fc" else _as_exact(leaf, dtype, semiring, name)


@functools.cache
def _dtype_for(given: np.dtype, of_zero: np.dtype) -> np.dtype | None:
    """Chooses the dtype to convert to, before JAX narrows it. None if the given one is not of numbers."""
    if not (jnp.issubdtype(given, jnp.number) or jnp.issubdtype(given, jnp.bool_)):
        return None
    if of_zero.kind not in "fc":
        return of_zero
    if jnp.issubdtype(given, jnp.complexfloating) or of_zero.kind == "c":
        return np.result_type(given, np.complex64)
    if jnp.issubdtype(given, jnp.floating):  # Half precision cannot hold a sum over many paths.
        return given if given.itemsize >= 4 else np.dtype(np.float32)
    return np.dtype(float)


def _as_exact(leaf: Array, dtype: DTypeLike, semiring: Semiring, name: str) -> Array:
    """Converts to integers or booleans, if that changes no value."""
    if leaf.dtype == dtype:
        return leaf
    if is_traced(leaf):
        is_exact = np.can_cast(leaf.dtype, dtype)
    else:
        with np.errstate(invalid="ignore"):
            is_exact = np.array_equal(np.asarray(leaf).astype(dtype), leaf)
    if not is_exact:
        wider = ", or enable jax_enable_x64 for larger ones" * (np.dtype(dtype) == np.int32)
        raise JfailError(f"`{name}` holds {leaf.dtype} values that {semiring} cannot. Give {dtype} values{wider}.")
    return leaf.astype(dtype)
