"""From a batch to Arrow. Only this module needs pyarrow."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ._batch import Batch, Kind

try:
    import pyarrow
except ImportError as error:
    raise ImportError("Batch.to_arrow() needs pyarrow; install it with `pip install pyarrow`") from error


def texts(indices: NDArray[np.uint32], table: Sequence[str]) -> pyarrow.DictionaryArray:
    """Two entries of the table may have the same text, which pandas does not allow in a dictionary."""
    distinct = pyarrow.array(table, pyarrow.string()).dictionary_encode()
    return distinct.take(indices)


def record_batch(batch: Batch) -> pyarrow.RecordBatch:
    kinds = [kind.name.lower() for kind in Kind]
    columns = {
        "instruction": batch.instruction,
        "interval": batch.interval,
        "pid": batch.pid,
        "tid": batch.tid,
        "process": texts(batch.task, [task.process for task in batch.tasks]),
        "kernel": batch.kernel,
        "ip": batch.ip,
        "kind": pyarrow.DictionaryArray.from_arrays(batch.kind.view(np.int8), kinds),
        "address": batch.address,
        "physical": batch.physical,
        "size": batch.size,
    }
    if hasattr(batch, "value"):
        columns["value"] = batch.value
    columns["cpu"] = batch.cpu
    if hasattr(batch, "symbol"):
        columns["object"] = texts(batch.symbol, [symbol.object for symbol in batch.symbols])
        columns["function"] = texts(batch.symbol, [symbol.function for symbol in batch.symbols])
        columns["line"] = texts(batch.line, batch.lines)
    return pyarrow.RecordBatch.from_pydict(columns)
