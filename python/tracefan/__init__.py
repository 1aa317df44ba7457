"""Reads tracefan's recordings as NumPy and Arrow arrays.

>>> recording = tracefan.Recording("rec")
>>> for batch in recording.batches(only="user", process="sort"):
...     print(batch.address[batch.kind == tracefan.Kind.WRITE])
"""

from ._batch import Batch, Kind, Symbol, Task
from ._native import VERSION, Error
from ._recording import Recording

__version__ = VERSION
__all__ = ["Batch", "Error", "Kind", "Recording", "Symbol", "Task"]
