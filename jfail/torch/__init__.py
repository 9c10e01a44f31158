"""The CRF, the CTC loss and any JAX function, for PyTorch. It needs the extra `jfail[torch]`."""

# _tensors.py     tensors to JAX arrays and back
# _function.py    a JAX function as a node of PyTorch's autograd; _stored.py keeps it compiled on disk
# _crf.py         `CRF`, on `jfail.crf`
# _ctc.py         `CTCLoss`, on `jfail.ctc`; _plain_ctc.py is the case with no model

import os

try:
    import torch as _
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ModuleNotFoundError("jfail.torch needs PyTorch. Install it: pip install torch", name="torch") from None

from jfail.torch._crf import CRF
from jfail.torch._ctc import CTCLoss
from jfail.torch._function import function

# JAX would take three quarters of a GPU's memory when it starts, and leave PyTorch too little.
if not {"XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"} & os.environ.keys():
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

__all__ = ["CRF", "CTCLoss", "function"]
