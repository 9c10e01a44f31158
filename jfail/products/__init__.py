"""Intersects lattices with a model, keeping the failure arcs, and answers questions about the product's strings."""

from jfail.products._intersect import Intersection, intersect, sentence
from jfail.products._products import Products, intersect_batch
from jfail.products._strings import Filled, best_strings, fill_blanks

__all__ = [
    "Filled",
    "Intersection",
    "Products",
    "best_strings",
    "fill_blanks",
    "intersect",
    "intersect_batch",
    "sentence",
]
