"""Plots the reuse distances of a recording's data accesses. Needs the tracefan package and matplotlib.

The reuse distance of an access is the number of other cache lines that were used since its own was. A fully associative
LRU cache of N lines hits exactly if that is below N. An access counts for the line of its first byte.
"""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import tracefan
from matplotlib.figure import Figure
from numpy.typing import NDArray

LINE_BYTES = 64
FIRST_USE = -1
BINS = 64

Numbers = NDArray[np.int64]


def smaller_before(values: Numbers) -> Numbers:
    """For each of these non-negative values, how many of those before it are smaller."""
    counts = np.zeros_like(values)
    places = np.arange(len(values))
    for bit in reversed(range(int(values.max()).bit_length())):
        # Values that agree in the higher bits lie together in their first order. There, a 0 in this bit is below a 1.
        is_zero = (values >> bit) & 1 == 0
        zeros_before = np.cumsum(is_zero) - is_zero
        starts_group = np.diff(values >> (bit + 1), prepend=-1) != 0
        zeros_before_group = np.maximum.accumulate(zeros_before * starts_group)
        counts += (zeros_before - zeros_before_group) * ~is_zero
        order = np.argsort(~is_zero, kind="stable")
        values, counts, places = values[order], counts[order], places[order]
    result = np.empty_like(counts)
    result[places] = counts
    return result


def reuse_distances(stack: Numbers, lines: Numbers) -> tuple[Numbers, Numbers]:
    """Gives the distance of each of `lines`, and the next stack: all lines so far, in the order of their last use."""
    uses = np.concatenate([stack, lines])
    by_line = np.argsort(uses, kind="stable")
    repeats = uses[by_line[1:]] == uses[by_line[:-1]]
    previous = np.full(len(uses), FIRST_USE)
    previous[by_line[1:][repeats]] = by_line[:-1][repeats]
    # Between two uses of a line, each other line has just one use whose previous one lies before both.
    distances = smaller_before(previous + 1) - (previous + 1)
    distances[previous == FIRST_USE] = FIRST_USE
    is_last = np.ones(len(uses), bool)
    is_last[previous[previous != FIRST_USE]] = False
    return distances[len(stack) :], uses[is_last]


def histogram(batches: Iterable[tracefan.Batch]) -> tuple[Numbers, int]:
    """Gives the bins and the number of first uses. Bin B has the distances below 2**B that no earlier bin has."""
    bins = np.zeros(BINS, np.int64)
    stack = np.empty(0, np.int64)
    for batch in batches:
        distances, stack = reuse_distances(stack, (batch.physical // LINE_BYTES).astype(np.int64))
        _, bit_lengths = np.frexp(distances[distances != FIRST_USE])
        bins += np.bincount(bit_lengths, minlength=BINS)
    return np.trim_zeros(bins, "b"), len(stack)


def plot(sizes: list[str], shares: NDArray[np.float64], miss_rates: NDArray[np.float64], path: Path) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.add_subplot()
    axes.bar(sizes, 100 * shares, color="#9ecae1", label="accesses that first hit at this size")
    axes.plot(sizes, 100 * miss_rates, "o-", color="#a63603", label="miss rate")
    axes.set(
        xlabel="reuse distance, as the size of a fully associative LRU cache", ylabel="% of accesses", yscale="log"
    )
    axes.tick_params("x", labelrotation=45)
    axes.legend()
    figure.savefig(path, dpi=80)


def size_text(size: int) -> str:
    power = (size.bit_length() - 1) // 10
    return f"{size >> 10 * power}{' KMGT'[power].strip()}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("--only", choices=["user", "kernel"])
    parser.add_argument("--process")
    parser.add_argument("--function")
    parser.add_argument("--instructions", metavar="A..B")
    parser.add_argument("--plot", type=Path, default="reuse.png")
    args = parser.parse_args()
    filters = {name: getattr(args, name) for name in ("only", "process", "function", "instructions")}
    try:
        bins, first_uses = histogram(tracefan.Recording(args.recording).batches(fetches=False, **filters))
    except (tracefan.Error, ValueError) as error:
        sys.exit(str(error))
    if len(bins) == 0:
        sys.exit("no line is used twice")

    accesses = int(bins.sum()) + first_uses
    misses = accesses - np.cumsum(bins)
    sizes = [size_text(LINE_BYTES << index) for index in range(len(bins))]
    print(f"{accesses:,} accesses to {first_uses:,} lines\n{'cache':>6}{'new hits':>14}{'misses':>14}")
    for size, hits, missed in zip(sizes, bins, misses, strict=True):
        print(f"{size:>6}{hits:>14,}{missed:>14,}")
    plot(sizes, bins / accesses, misses / accesses, args.plot)


if __name__ == "__main__":
    main()
