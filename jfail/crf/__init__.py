"""A variable-order conditional random field for large tag sets."""

from jfail.crf._contexts import END, START, Contexts
from jfail.crf._distribution import VariableOrderCRF
from jfail.crf._saving import load, save

__all__ = ["END", "START", "Contexts", "VariableOrderCRF", "load", "save"]
