"""A recording, and the stream of its batches."""

import warnings
from collections.abc import Generator, Sequence
from os import PathLike
from pathlib import Path
from typing import Literal

from . import _native
from ._batch import Batch, Symbol, Task
from ._request import Range, Request, range_text, range_texts


class Recording:
    """A directory that `tracefan record`, `run` or `pack` has written."""

    def __init__(self, directory: str | PathLike[str]) -> None:
        self.directory = Path(directory).absolute()
        self._native = _native.Recording(self.directory)

    def __repr__(self) -> str:
        return f"Recording({str(self.directory)!r})"

    def __reduce__(self) -> tuple[type["Recording"], tuple[Path]]:
        """Another process opens it anew."""
        return Recording, (self.directory,)

    @property
    def command(self) -> list[str]:
        """What the guest ran."""
        return self._native.command

    @property
    def cpus(self) -> int:
        """How many CPUs the guest had."""
        return self._native.cpus

    @property
    def memory_bytes(self) -> int:
        """How much memory the guest had."""
        return self._native.memory_bytes

    @property
    def intervals(self) -> range:
        """Those that are closed by now."""
        return range(*self._native.intervals)

    @property
    def exit_code(self) -> int | None:
        """That of the command, or None if it has not ended within the recording."""
        return self._native.exit_code

    @property
    def complete(self) -> bool:
        """Whether it has the whole run. `batches` warns if a recording was stopped, was cut short or still grows."""
        return self._native.complete

    def batches(
        self,
        *,
        only: Literal["user", "kernel"] | None = None,
        process: str | None = None,
        pid: int | None = None,
        thread: int | None = None,
        on_cpu: int | None = None,
        function: str | None = None,
        region: str | None = None,
        intervals: Range | None = None,
        instructions: Range | Sequence[Range] | None = None,
        fetches: bool = True,
        values: bool = False,
        symbols: bool = False,
        rows: int = 1 << 18,
        jobs: int | None = None,
        resume: bool = False,
    ) -> Generator[Batch, None, None]:
        """Yields what passes the filters, in the order of execution.

        The filters, from `only` to `instructions`, are those of `tracefan export`. The stored trace is read if it has
        all that is needed. Otherwise `jobs` threads replay, and an interval is yielded only once it has verified.
        Closing or dropping the generator stops them. With `resume`, replayed intervals stay in the recording until a
        stream has come to its end, and need no second replay.

        Args:
            fetches: Whether each instruction has a row, beside those of its data accesses.
            values: Adds `Batch.value`.
            symbols: Adds `Batch.symbol` and `Batch.line`. This always takes a replay.
            rows: About how many instructions and accesses go into a batch.

        Raises:
            ValueError, TypeError: At once, for a wrong argument.
            Error: Mostly while iterating, if the recording is damaged, an interval fails or nothing passes.
        """
        request = Request(
            only=only,
            process=process,
            pid=pid,
            thread=thread,
            on_cpu=on_cpu,
            function=function,
            region=region,
            intervals=None if intervals is None else range_text("intervals", intervals),
            instructions=range_texts("instructions", instructions),
            fetches=bool(fetches),
            values=bool(values),
            symbols=bool(symbols),
            rows=rows,
            jobs=jobs,
            resume=bool(resume),
        )
        return read_batches(self._native.stream(request))


def read_batches(stream: _native.Stream) -> Generator[Batch, None, None]:
    tasks: list[Task] = []
    symbols: list[Symbol] = []
    lines: list[str] = []
    try:
        while (piece := stream.read()) is not None:
            if isinstance(piece, str):
                warnings.warn(piece, stacklevel=2)
                continue
            tasks.extend(Task(*entry) for entry in piece["tasks"])
            symbols.extend(Symbol(*entry) for entry in piece["symbols"])
            lines.extend(piece["lines"])
            yield Batch(piece["arrays"], tasks, symbols, lines)
    finally:
        stream.close()
