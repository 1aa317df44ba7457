"""Puts the arguments of `Recording.batches` into the form that the native module takes."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass

Range = range | str
"""`range(1000, 2000)`, or as on the command line: `"1k..2k"`, `"5M.."`."""

MAX_ID = 2**32 - 1
MAX_CPU = 255
MAX_JOBS = 4096
MAX_ROWS = 2**28


@dataclass(frozen=True)
class Request:
    only: str | None
    process: str | None
    pid: int | None
    thread: int | None
    on_cpu: int | None
    function: str | None
    region: str | None
    intervals: str | None
    instructions: list[str]
    fetches: bool
    values: bool
    symbols: bool
    rows: int
    jobs: int | None
    resume: bool

    def __post_init__(self) -> None:
        for argument in ("only", "process", "function", "region"):
            check_name(argument, getattr(self, argument))
        check_number("pid", self.pid, 0, MAX_ID)
        check_number("thread", self.thread, 0, MAX_ID)
        check_number("on_cpu", self.on_cpu, 0, MAX_CPU)
        check_number("rows", self.rows, 1, MAX_ROWS)
        check_number("jobs", self.jobs, 1, MAX_JOBS)


def check_name(argument: str, name: object) -> None:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"{argument}: {name!r} is not a string")
    if name == "":
        raise ValueError(f"{argument}: a name is required")


def check_number(argument: str, number: int | None, least: int, most: int) -> None:
    if number is None:
        return
    try:
        whole = operator.index(number)
    except TypeError:
        raise TypeError(f"{argument}: {number!r} is not an integer") from None
    if not least <= whole <= most:
        raise ValueError(f"{argument}: {whole} is not between {least} and {most}")


def range_text(argument: str, wanted: object) -> str:
    if isinstance(wanted, str):
        return wanted
    if not isinstance(wanted, range):
        raise TypeError(f"{argument}: {wanted!r} is not a range; write it like range(5, 10) or '5..10'")
    if wanted.step != 1:
        raise ValueError(f"{argument}: {wanted!r} has a step")
    return f"{wanted.start}..{wanted.stop}"


def range_texts(argument: str, wanted: Range | Sequence[Range] | None) -> list[str]:
    """No text stands for everything."""
    if wanted is None:
        return []
    if isinstance(wanted, Range) or not isinstance(wanted, Sequence):
        return [range_text(argument, wanted)]
    if not wanted:
        raise ValueError(f"{argument}: there is no range in {wanted!r}")
    return [range_text(argument, each) for each in wanted]
