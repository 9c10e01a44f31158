"""Defaults that the commands' help shares with the library, and must know without importing JAX."""

DEFAULT_BEAM = 50
