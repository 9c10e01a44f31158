"""What everything else stands on.

errors.py, limits.py, checks.py, names.py    what users are told, and when they are refused
arrays.py, loops.py                          index arrays on the host, and the compiled loops over them
values.py, logs.py, axioms.py, pytrees.py    semiring values and logarithms on the device
padding.py, resize.py                        shapes that calls outside `jit` share
sharding.py, workers.py                      several devices, and several threads
primitives.py, flax.py                       what this JAX allows, and what Flax must be told
progress.py                                  progress on a terminal, and notes
"""
