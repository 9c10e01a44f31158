"""A batch of different lattices under one model, for one compiled function."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable

import jax
import jax.numpy as jnp

from jfail._base.errors import JfailError
from jfail._base.pytrees import static
from jfail._base.sharding import auto_sharded
from jfail._base.values import Array, Value, gather, is_traced, nan_unless
from jfail.automaton import Automaton, require_automaton, sizes_of
from jfail.backward import run_circuit
from jfail.ngrams._old_scores import warn_of_old_scores
from jfail.paths._beam import packed_left
from jfail.paths._follow import Path, follow
from jfail.products._batch import build_batch
from jfail.products._factors import Factor, common_semiring, multiplied, require_same_starts, same_starts
from jfail.scheduling._schedules import Circuit
from jfail.semirings import MaxPlus, require_no_overflow
from jfail.weights import FIELDS, Sizes, Weights, as_values, checked, fields, log_weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Products:
    """What `intersect_batch` returns: a pytree of NumPy arrays that holds nothing of the model but indices into it.

    Attributes:
        lattice_weights: each field is [len(lattices), padding]. A lattice's weights come first in its row, in their own
            order; the rest of the row is zero, and is never read.
    """

    lattice_weights: Weights
    _circuit: Circuit
    _factors: list[Factor]
    _lattice_starts: Array
    _model_starts: Array
    _model_sizes: Sizes = static()
    _longest: int = static()

    def pathsum(self, model_weights: Weights, lattice_weights: Weights | None = None) -> Value:
        """Returns [len(lattices)]: each lattice's total under the model. Gradients reach both sets of weights."""
        totals, same = _pathsum(self, *self._checked(model_weights, lattice_weights))
        require_same_starts(same)
        return require_no_overflow(totals)

    def best_path(self, model_weights: Weights, lattice_weights: Weights | None = None) -> Path:
        """Finds each lattice's best path, along a leading axis. Its `arcs` and `start` are the lattice's own.

        So `lattices[i].spell(path.arcs[i])` gives its words.
        """
        paths, same = _best_path(self, *self._checked(model_weights, lattice_weights))
        require_same_starts(same)
        return paths

    def _checked(self, model_weights: Weights, lattice_weights: Weights | None) -> tuple[Weights, Weights]:
        """Checks the arguments, and returns the lattices' weights with their rows joined, and the model's."""
        given, shape = self.lattice_weights if lattice_weights is None else lattice_weights, self._lattice_starts.shape
        if not isinstance(given, Weights):
            raise JfailError(
                f"`lattice_weights` is a {type(given).__name__}. Pass `products.lattice_weights.replace(...)`."
            )
        columns = {name: as_values(given.semiring, x, name) for name, x in zip(FIELDS, fields(given))}
        for name, column in columns.items():
            if (found := jax.tree.leaves(column)[0].shape)[:2] != shape:
                raise JfailError(
                    f"lattice_weights.{name} has the shape {found}. Give {shape}, as in `products.lattice_weights`."
                )
        joined = given.replace(**jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), columns))
        of_lattice, of_model = (
            checked(joined, Sizes(*[shape[0] * shape[1]] * 3)),
            checked(model_weights, self._model_sizes),
        )
        common_semiring(of_lattice.semiring, of_model.semiring)
        return of_lattice, of_model

    def __len__(self) -> int:
        return len(self._lattice_starts)

    def __repr__(self) -> str:
        return f"Products({len(self)} lattices, room for {self._circuit.padded_sizes.arcs:,} arcs)"


def intersect_batch(lattices: Iterable[Automaton], model: Automaton, *, unknown: Hashable = True) -> Products:
    """Does `intersect` and `schedule` for many acyclic lattices at once, padded to one of a few sizes.

    So one jitted step serves batch after batch. It runs on the host, in NumPy, and so suits a loader's workers.

    Examples:
        >>> import jfail
        >>> model = jfail.phrases({"a b": 2.0})
        >>> products = intersect_batch([jfail.sentence(["a", "b"]), jfail.sentence(["b", "a"])], model)
        >>> products.pathsum(model.weights).tolist()
        [2.0, 0.0]
    """
    if isinstance(lattices, Automaton) or not (listed := [*map(require_automaton, lattices)]):
        raise JfailError("`lattices` must be a list of one or more automata. For a single one, give `[lattice]`.")
    for lattice in listed:
        common_semiring(lattice.semiring, require_automaton(model).semiring)
        warn_of_old_scores(lattice, model)
        if is_traced(lattice.weights):
            raise JfailError("A lattice's weights are traced. Build the batch outside jit, and pass `lattice_weights`.")
    circuit, factors, weights, starts, model_starts, longest = build_batch(listed, model, unknown)
    return Products(weights, circuit, factors, starts, model_starts, sizes_of(model), longest)


def _product_weights(products: Products, of_lattice: Weights, of_model: Weights) -> tuple[Weights, jax.Array]:
    """Returns the weights, and for each lattice whether its initial states and the model's are still the same."""
    pairs = zip(jax.tree.leaves(of_lattice.initial), jax.tree.leaves(of_lattice.semiring.zero))
    shape = products._lattice_starts.shape
    is_initial = sum((x != jnp.full_like(x, zero)).reshape(*shape, -1).any(axis=-1) for x, zero in pairs) > 0
    same = ~(is_initial & ~products._lattice_starts).any(axis=1) & same_starts(of_model, products._model_starts)
    return multiplied(products._factors, of_lattice, of_model), jnp.asarray(same)


@jax.jit
@auto_sharded()
def _pathsum(products: Products, of_lattice: Weights, of_model: Weights) -> tuple[Value, jax.Array]:
    weights, same = _product_weights(products, of_lattice, of_model)
    circuit = products._circuit
    totals = gather(run_circuit(circuit, weights), circuit.states)
    return nan_unless(same, totals), same


@jax.jit
@auto_sharded()
def _best_path(products: Products, of_lattice: Weights, of_model: Weights) -> tuple[Path, jax.Array]:
    weights, same = _product_weights(products, of_lattice, of_model)
    circuit = products._circuit
    values = run_circuit(circuit, log_weights(weights, MaxPlus))

    def best(root: Array) -> Path:
        return jax.tree.map(
            lambda x: x[0], follow(dataclasses.replace(circuit, root=root), values, None, 1, products._longest)
        )

    paths, row = jax.vmap(best)(circuit.states), products._lattice_starts.shape[1]

    def in_lattice(field: str, index: jax.Array) -> jax.Array:
        """Finds the lattice's own arc or state for each of the product's, or -1."""
        factor = products._factors[FIELDS.index(field)]  # The lattices' factors come first.
        taken = jnp.where(index >= 0, gather(factor.indices, index.clip(0)), -1)
        return jnp.where(taken >= 0, taken % row, -1)

    arcs = in_lattice("arcs", paths.arcs)
    arcs = packed_left(arcs >= 0, arcs)[:, :row]  # The model's epsilons leave gaps.
    assert weights.semiring.from_log
    weight = weights.semiring.from_log(jnp.where(same, paths.weight, jnp.nan))
    return Path(arcs, weight, in_lattice("final", paths.start)), same
