"""A stretch of execution as columns."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pyarrow


class Kind(IntEnum):
    """What a row is. `kind & Kind.READ` and `kind & Kind.WRITE` both hold for `MODIFY`."""

    FETCH = 0
    READ = 1
    WRITE = 2
    MODIFY = 3


class Task(NamedTuple):
    """A thread under one name. All fields are zero or empty where the guest's tasks cannot be read."""

    pid: int
    tid: int
    process: str
    thread_name: str


class Symbol(NamedTuple):
    """A function and the file that it is in, as the profile names them."""

    object: str
    function: str


class Batch:
    """A row for each fetch of an instruction, followed by one for each of its data accesses.

    The arrays are the batch's own, and stay valid for as long as they are kept. All batches of a stream share `tasks`,
    `symbols` and `lines`. These only grow, so an index means the same in each batch.
    """

    instruction: NDArray[np.uint64]
    """How many instructions have passed the filters before this one."""
    interval: NDArray[np.uint32]
    task: NDArray[np.uint32]
    """An index into `tasks`."""
    cpu: NDArray[np.uint8]
    kernel: NDArray[np.bool_]
    ip: NDArray[np.uint64]
    """The address of the instruction, or 0 for the accesses with which the CPU enters an interrupt's handler."""
    kind: NDArray[np.uint8]
    """A `Kind`."""
    address: NDArray[np.uint64]
    physical: NDArray[np.uint64]
    size: NDArray[np.uint16]
    tasks: Sequence[Task]
    symbols: Sequence[Symbol]
    lines: Sequence[str]
    """`FILE:LINE`, or empty for code without DWARF."""

    def __init__(
        self, arrays: dict[str, NDArray[Any]], tasks: Sequence[Task], symbols: Sequence[Symbol], lines: Sequence[str]
    ) -> None:
        self._arrays = arrays
        self.instruction = arrays["instruction"]
        self.interval = arrays["interval"]
        self.task = arrays["task"]
        self.cpu = arrays["cpu"]
        self.kernel = arrays["kernel"]
        self.ip = arrays["ip"]
        self.kind = arrays["kind"]
        self.address = arrays["address"]
        self.physical = arrays["physical"]
        self.size = arrays["size"]
        self.tasks = tasks
        self.symbols = symbols
        self.lines = lines

    def __len__(self) -> int:
        return len(self.kind)

    def __repr__(self) -> str:
        return f"<Batch of {len(self)} rows from instruction {self.instruction[0]}>"

    @cached_property
    def pid(self) -> NDArray[np.uint32]:
        return np.array([task.pid for task in self.tasks], np.uint32)[self.task]

    @cached_property
    def tid(self) -> NDArray[np.uint32]:
        return np.array([task.tid for task in self.tasks], np.uint32)[self.task]

    @property
    def value(self) -> NDArray[np.uint64]:
        """The first eight of the bytes that were written, or else read; 0 for a fetch. Needs `values=True`."""
        return self._optional("value", "values")

    @property
    def symbol(self) -> NDArray[np.uint32]:
        """An index into `symbols`, for the code at `ip`. Needs `symbols=True`."""
        return self._optional("symbol", "symbols")

    @property
    def line(self) -> NDArray[np.uint32]:
        """An index into `lines`, for the code at `ip`. Needs `symbols=True`."""
        return self._optional("line", "symbols")

    def _optional(self, column: str, argument: str) -> NDArray[Any]:
        if column not in self._arrays:
            raise AttributeError(f"a batch has `{column}` only from batches({argument}=True)")
        return self._arrays[column]

    def to_arrow(self) -> "pyarrow.RecordBatch":
        """The same rows under the Parquet export's names. Addresses and numbers share their memory with the arrays."""
        from ._arrow import record_batch

        return record_batch(self)
