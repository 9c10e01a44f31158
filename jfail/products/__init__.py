"""Intersects lattices with a model, keeping the failure arcs, and answers questions about the product's strings.

_intersect.py    `intersect`, for one lattice
_products.py     `intersect_batch`, for many
_strings.py      the best strings, and the words that fill a blank
_matching.py     which of the model's words each of the lattice's is
_topology.py     the search for the product's states and arcs
_factors.py      the product's weights
"""

from jfail.products._intersect import Intersection, intersect, sentence
from jfail.products._matching import NOTHING, SILENT, ModelIndex
from jfail.products._products import Products, intersect_batch
from jfail.products._strings import Filled, best_strings, fill_blanks, word_posteriors
