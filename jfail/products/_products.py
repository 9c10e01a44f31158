"""A batch of different lattices under one model, for one compiled function."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Hashable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.errors import CycleError, JfailError
from jfail._base.flax import value_of
from jfail._base.pytrees import static
from jfail._base.sharding import auto_sharded
from jfail._base.values import Array, Value, is_traced, nan_unless, padded_stack, rows_or
from jfail._base.workers import on_every_core
from jfail.automaton import Automaton, host_weights, require_automaton, sizes_of, starts_of, trusted
from jfail.backward import marginals, pathsum
from jfail.ngrams import refuse_second_language_model
from jfail.paths import Path, best_path, packed_left
from jfail.products._factors import (
    LATTICE,
    Factor,
    common_semiring,
    factors_of,
    multiplied,
    require_same_starts,
    same_starts,
)
from jfail.products._matching import ModelIndex, match_labels
from jfail.products._topology import Product, find_product
from jfail.scheduling import Schedule, bucket, fitted, plan_batch
from jfail.semirings import require_no_overflow
from jfail.weights import FIELDS, Sizes, Weights, as_values, checked, fields, nan_as_zero, stacked

_LEAST_WIDTH = 512  # Of the lattices' weights, so that small ones add no shape to those of their schedules.
_STARTS = ("initial", LATTICE, "initial", 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Products:
    """What `intersect_batch` returns: a pytree of NumPy arrays that holds nothing of the model but indices into it.

    It is a batch like any other: `jax.vmap(query)(products.schedules, products.combine(model.weights))`.

    Attributes:
        lattice_weights: each field is [len(lattices), padding]. A lattice's weights come first in its row, in their own
            order; the rest of the row is zero, and is never read. Others may have any width that holds every lattice's.
        schedules: of each lattice's product with the model, whose arcs and states are those that `intersect` gives.
    """

    lattice_weights: Weights
    schedules: Schedule
    _factors: list[Factor]
    _lattice_sizes: Array  # [lattices, 3]
    _may_start: Array  # [lattices, padding] whether each state was initial, or is padding.
    _model_starts: Array
    _model_sizes: Sizes = static()

    def combine(self, model_weights: Weights, lattice_weights: Weights | None = None) -> Weights:
        """Computes the weights for `schedules`, with a row for each lattice. Gradients reach both arguments."""
        weights, same = _combine(self, *self._checked(model_weights, lattice_weights))
        require_same_starts(same)
        return weights

    def pathsum(self, model_weights: Weights, lattice_weights: Weights | None = None) -> Value:
        """Returns [len(lattices)]: each lattice's total under the model."""
        given = self, *self._checked(model_weights, lattice_weights)
        totals, same = _pathsum(*given, not is_traced(given) and jax.default_backend() == "cpu")
        require_same_starts(same)
        return require_no_overflow(totals)

    def marginals(self, model_weights: Weights, lattice_weights: Weights | None = None) -> Weights:
        """Returns how often a path uses each of the lattices' own weights, in rows like those of `lattice_weights`."""
        of_products = _marginals(self.schedules, self.combine(model_weights, lattice_weights))
        like = self.lattice_weights if lattice_weights is None else lattice_weights
        return _summed_by_lattice(
            self._factors[: len(FIELDS)], of_products, tuple(np.shape(x)[1] for x in fields(like))
        )

    def best_path(self, model_weights: Weights, lattice_weights: Weights | None = None) -> Path:
        """Finds each lattice's best path, along a leading axis. Its `arcs` and `start` are the lattice's own.

        So `lattices[i].spell(path.arcs[i])` gives its words.
        """
        paths, same = _best_path(self, *self._checked(model_weights, lattice_weights))
        require_same_starts(same)
        return paths

    def in_lattices(self, paths: Path) -> Path:
        """Gives the lattices' own `arcs` and `start` to paths that `vmap` has found, as by `top_k` or `sample`."""
        if not isinstance(paths, Path) or np.shape(paths.start)[:1] != (len(self),):
            raise JfailError("`paths` must be what `jax.vmap` of a query gives on `products.schedules`.")
        return _in_lattices(self, paths)

    def _checked(self, model_weights: Weights, lattice_weights: Weights | None) -> tuple[Weights, Weights]:
        """Checks the arguments, and returns the lattices' weights at their usual width, and the model's."""
        given, (count, width) = (
            self.lattice_weights if lattice_weights is None else lattice_weights,
            self._may_start.shape,
        )
        if not isinstance(given := value_of(given), Weights):
            raise JfailError(
                f"`lattice_weights` is a {type(given).__name__}. Pass `products.lattice_weights.replace(...)`."
            )
        columns = {name: as_values(given.semiring, x, name) for name, x in zip(FIELDS, fields(given))}
        widths = set()
        for name, column in columns.items():
            for leaf, zero in zip(jax.tree.leaves(column), jax.tree.leaves(given.semiring.zero)):
                if leaf.ndim < 2 or leaf.shape != (count, leaf.shape[1], *np.shape(zero)):
                    raise JfailError(
                        f"lattice_weights.{name} has the shape {leaf.shape}. Give a row for each of the {count} "
                        "lattices, as in `products.lattice_weights`."
                    )
                widths.add(leaf.shape[1])
        of_lattices, of_model = given.replace(**columns), checked(model_weights, self._model_sizes)
        common_semiring(of_lattices.semiring, of_model.semiring)
        if widths != {width}:
            of_lattices = jax.vmap(functools.partial(fitted, padded_sizes=Sizes(width, width, width)))(
                of_lattices, self._lattice_sizes
            )
        return of_lattices, of_model

    def __len__(self) -> int:
        return len(self._may_start)

    def __repr__(self) -> str:
        return f"Products({len(self)} lattices, room for {self.schedules._program.padded_sizes.arcs:,} arcs each)"


def intersect_batch(
    lattices: Iterable[Automaton], model: Automaton, *, unknown: Hashable = True, like: Products | None = None
) -> Products:
    """Does `intersect` and `batch` for many acyclic lattices, on every core, and keeps the weights apart.

    The result is padded to one of a few sizes, so one jitted step serves batch after batch. With `like`, an earlier
    result, it has that one's padding, and a lattice that is too large for that is named in an error. It uses no JAX
    array, and so suits a loader's workers.

    Examples:
        >>> import jfail
        >>> model = jfail.phrases({"a b": 2.0})
        >>> products = intersect_batch([jfail.sentence(["a", "b"]), jfail.sentence(["b", "a"])], model)
        >>> products.pathsum(model.weights).tolist()
        [2.0, 0.0]
    """
    if isinstance(lattices, Automaton) or not (listed := [*map(require_automaton, lattices)]):
        raise JfailError("`lattices` must be a list of one or more automata. For a single one, give `[lattice]`.")
    if not isinstance(like, Products | None):
        raise JfailError(f"`like` is a {type(like).__name__}. Give an earlier result of `jfail.intersect_batch`.")
    weights = [*map(host_weights, listed)]
    if is_traced(weights):
        raise JfailError("A lattice's weights are traced. Build the batch outside jit, and pass `lattice_weights`.")
    for lattice in listed:
        common_semiring(lattice.semiring, require_automaton(model).semiring)
        refuse_second_language_model(lattice, model)

    index, sizes = ModelIndex.of(model), np.array([*map(sizes_of, listed)], np.int32)
    width = bucket(max(int(sizes.max()), _LEAST_WIDTH)) if like is None else like._may_start.shape[1]
    _require_room(sizes.max(axis=1), width)
    matched, starts, model_starts = match_labels(listed, index, unknown), [*map(starts_of, listed)], starts_of(model)
    products = on_every_core(
        lambda at: find_product(listed[at], matched[at], index, starts[at], model_starts), (4 * sizes[:, 0]).tolist()
    )
    schedules = _schedules(products, weights[0], like)
    factors = [factors_of(product, index, lattice.num_failures > 0) for product, lattice in zip(products, listed)]

    may_start = np.arange(width) >= sizes[:, 2:]
    for row, states in zip(may_start, starts):
        row[states] = True
    of_lattices, stacked_factors = stacked(weights, Sizes(width, width, width)), _stacked(factors, schedules, like)
    return Products(of_lattices, schedules, stacked_factors, sizes, may_start, model_starts, sizes_of(model))


def _schedules(products: Sequence[Product], any_weights: Weights, like: Products | None) -> Schedule:
    automata = [
        trusted(Automaton, *product.topology(), any_weights) for product in products
    ]  # Only the semiring is read.
    try:
        return plan_batch(automata, "wavefront", like=None if like is None else like.schedules)
    except CycleError as error:
        state = products[error._member].lattice_states[error._states[0]]
        which = f" in lattice {error._member} of the batch," if len(products) > 1 else ""
        raise CycleError(
            f"The automaton has a cycle{which} at its state {state}. "
            "Give acyclic lattices, and a model with no cycle of epsilons."
        ) from None


def _stacked(factors: Sequence[list[Factor]], schedules: Schedule, like: Products | None) -> list[Factor]:
    """Gives each factor a row for each lattice. Where a lattice has no such factor, its row is all -1."""

    def by_name(listed: list[Factor]) -> dict[tuple[str, int, str, int], Array]:
        named, seen = {}, collections.Counter[tuple[str, int, str]]()
        for factor in listed:
            seen[kind := (factor.field, factor.operand, factor.operand_field)] += 1
            named[*kind, seen[kind]] = factor.indices
        return named

    members, nothing = [*map(by_name, factors)], np.zeros(0, np.int32)
    num_starts = [len(member[_STARTS]) for member in members]
    lengths = dict(zip(FIELDS, schedules._program.padded_sizes.lengths)) | {"initial": bucket(max(num_starts))}
    names = dict.fromkeys(name for member in members for name in member)
    if like is not None:
        earlier = by_name(like._factors)
        names, lengths["initial"] = dict.fromkeys(earlier), earlier[_STARTS].shape[1]
        _require_room([len(member.keys() - names.keys()) for member in members], 0, "has too many failure arcs for")
        _require_room(num_starts, lengths["initial"], "has too many initial states for")
    return [
        Factor(*name[:3], padded_stack([member.get(name, nothing) for member in members], lengths[name[0]], -1))
        for name in names
    ]


def _require_room(needed: Iterable[int], room: int, fault: str = "is too large for") -> None:
    for at in np.flatnonzero(np.array([*needed]) > room)[:1]:
        raise JfailError(
            f"Automaton {at} of the batch {fault} the padding of `like`. Give as `like` a batch that holds your "
            "largest lattices of each kind, or leave it out."
        )


@jax.jit
@auto_sharded()
def _combine(products: Products, of_lattices: Weights, of_model: Weights) -> tuple[Weights, jax.Array]:
    """Returns the weights, and for each lattice whether its initial states and the model's are still the same."""
    pairs = zip(
        jax.tree.leaves(nan_as_zero(of_lattices.semiring, of_lattices.initial)),
        jax.tree.leaves(of_lattices.semiring.zero),
    )
    is_initial = sum((x != jnp.full_like(x, zero)).reshape(*x.shape[:2], -1).any(axis=-1) for x, zero in pairs) > 0
    same = ~(is_initial & ~products._may_start).any(axis=1) & same_starts(of_model, products._model_starts)
    weights = jax.vmap(multiplied, (0, 0, None))(products._factors, of_lattices, of_model)
    return dataclasses.replace(weights, initial=nan_unless(same, weights.initial)), jnp.asarray(same)


@jax.jit(static_argnums=3)
@auto_sharded()
def _pathsum(products: Products, of_lattices: Weights, of_model: Weights, in_turn: bool) -> tuple[Value, jax.Array]:
    """`in_turn` keeps each lattice's weights in the cache. A gradient would then copy the model's for each lattice."""
    weights, same = _combine(products, of_lattices, of_model)
    if in_turn:
        members = products.schedules, products._factors, of_lattices
        return jax.lax.map(lambda x: pathsum(x[0], multiplied(x[1], x[2], of_model)), members), same
    return jax.vmap(pathsum)(products.schedules, weights), same


@jax.jit
@auto_sharded()
def _best_path(products: Products, of_lattices: Weights, of_model: Weights) -> tuple[Path, jax.Array]:
    weights, same = _combine(products, of_lattices, of_model)
    return _in_lattices(products, jax.vmap(best_path)(products.schedules, weights)), same


_marginals = jax.jit(jax.vmap(marginals))


@jax.jit(static_argnums=2)
@auto_sharded()
def _summed_by_lattice(factors: list[Factor], of_products: Weights, widths: tuple[int, ...]) -> Weights:
    def summed(indices: Array, values: jax.Array, width: int) -> jax.Array:
        return jax.vmap(lambda x, at: jax.ops.segment_sum(x[: len(at)], at, width))(values, indices)

    arcs, failures, initial, final = map(summed, (factor.indices for factor in factors), fields(of_products), widths)
    return Weights(arcs, failures, initial, final, of_products.semiring)


@jax.jit
@auto_sharded()
def _in_lattices(products: Products, paths: Path) -> Path:
    of_arc, _, _, of_state = (factor.indices for factor in products._factors[: len(FIELDS)])

    def own(indices: Array, index: jax.Array) -> jax.Array:
        return jax.vmap(lambda row, at: rows_or(row, at, -1))(indices, index)

    arcs = own(of_arc, paths.arcs)
    arcs = packed_left(arcs >= 0, arcs)[..., : products._may_start.shape[1]]  # The model's epsilons leave gaps.
    return Path(arcs, paths.weight, own(of_state, paths.start))
