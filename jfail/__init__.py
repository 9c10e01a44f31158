"""Exact, differentiable pathsums of weighted automata with failure arcs.

The public names are those in `__all__` here and in its modules `semirings`, `crf`, `ctc`, `ngrams`, `lattices`,
`tagger`, `torch` and `fenwick`. __init__.pyi lists those here. They are imported on first use, so that the commands can
answer `--help` without loading JAX.
"""

import lazy_loader

__version__ = "1.3.0"

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("backward", "tagger", "torch")]
