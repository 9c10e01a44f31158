"""What JAX and XLA require of a scan, so that the scans themselves (`jfail.backward`) can stay plain.

Any loop:
    loop.py                 the JAX primitive around a loop, which gives it its own rules for `vmap` and `grad`
    targets.py              the machine that a loop is being compiled for
    fusion.py               compiles a whole loop into one CPU kernel
    repeat.py               loops whose length is known only when they run
    tangents.py             helpers for derivative rules
    float64.py              runs one function in float64
The general algorithm's scan:
    memory.py               its carry: one large array, read and written in place
    inplace.py              runs and differentiates it
A circuit's scan:
    blocks.py               the circuit as the scan sees it, and its carry
    levels.py               the wider steps that an accelerator takes
    sweep.py                runs it
    sweep_derivatives.py    differentiates it
"""
