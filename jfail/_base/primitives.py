"""Whether this JAX lets jfail define primitives, which takes interfaces that JAX may remove in any release.

They buy speed and clearer errors, and no answer needs them. Without them every scan is plain JAX.
"""

from __future__ import annotations

import importlib

_NEEDED = {
    "jax.core": ["ShapedArray"],
    "jax.extend.core": ["Primitive"],
    "jax.interpreters.ad": [
        *("UndefinedPrimal", "Zero", "deflinear2", "instantiate_zeros", "is_undefined_primal", "primitive_jvps"),
        *("primitive_transposes", "zeros_like_aval"),
    ],
    "jax.interpreters.batching": ["fancy_primitive_batchers"],
    "jax.interpreters.mlir": ["lower_fun", "register_lowering"],
}

try:
    CAN_DEFINE_PRIMITIVES = all(hasattr(importlib.import_module(x), name) for x in _NEEDED for name in _NEEDED[x])
except ImportError:
    CAN_DEFINE_PRIMITIVES = False
