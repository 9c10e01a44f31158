"""OpenFst's automata, archives and symbol tables."""
