"""The algorithms whose program is a circuit, one to a file, and what builds and packs it."""
