"""The parts of `jfail decode`."""
