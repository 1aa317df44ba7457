"""Exports one recording with the last release and with today's binary, and prints Markdown tables.

The release makes the recording, so that both can read it. Each export is measured from the stored trace, and with a
replay. Compressed files are only compared between one job and two.
Needs GNU time and xz.
"""

import argparse
import json
import random
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

COLUMNS = [
    "source",
    "format",
    "MIPS, one job",
    "× the release",
    "× the release in CPU time",
    "two jobs, × one",
    "MiB, two jobs",
    "MiB, a quarter of the run",
]
COMPRESSED_COLUMNS = ["champsim, compressed", "MIPS, one job", "two jobs, × one", "MiB, two jobs"]
# The slower the compressor, the less of the run it gets.
COMPRESSED_RANGES = {"zst": "..150M", "gz": "..60M", "xz": "..15M"}


@dataclass
class Cost:
    seconds: float
    cpu_seconds: float
    peak_mib: float
    instructions: int


def record(released: Path, directory: Path, words: int) -> None:
    dice = random.Random(1)
    text = " ".join(f"{int(3000 * dice.random() ** 3) * 40503:x}" for _ in range(words))
    (directory / "text").write_text(text)
    command = ["run", "--interval=20ms", "--out=rec", "--copy=text", "--", "xz", "-1", "-T1", "-c", "text"]
    subprocess.run([released, *command], cwd=directory, stdout=subprocess.DEVNULL, check=True)


def export(binary: Path, directory: Path, *flags: str) -> Cost:
    timed = ["time", "--format=%e %U %S %M", "--output=usage"]
    command = [*timed, str(binary), "--json=summary.json", "export", "rec", *flags]
    subprocess.run(command, cwd=directory, stdout=subprocess.DEVNULL, check=True)
    seconds, user, system, peak_kib = map(float, (directory / "usage").read_text().split())
    instructions = json.loads((directory / "summary.json").read_text())["instructions"]
    return Cost(seconds, user + system, peak_kib / 1024, instructions)


def fastest(sides: list[tuple[Path, int]], directory: Path, rounds: int, *flags: str) -> list[Cost]:
    """A side is a binary and its jobs. Other work on the machine only ever adds time, so the fastest of each counts."""
    costs = [[export(binary, directory, *flags, f"--jobs={jobs}") for binary, jobs in sides] for _ in range(rounds)]
    return [min(side, key=lambda cost: cost.seconds) for side in zip(*costs, strict=True)]


def compare(ours: Path, released: Path, directory: Path, name: str, rounds: int) -> list[str]:
    flag = f"--format={name}"
    old, one, two = fastest([(released, 1), (ours, 1), (ours, 2)], directory, rounds, flag)
    quarter = export(ours, directory, flag, "--jobs=2", f"--instructions=..{one.instructions // 4}")
    return [
        name,
        f"{one.instructions / one.seconds / 1e6:.0f}",
        f"{old.seconds / one.seconds:.1f}",
        f"{old.cpu_seconds / one.cpu_seconds:.1f}",
        f"{one.seconds / two.seconds:.2f}",
        f"{two.peak_mib:.0f}",
        f"{quarter.peak_mib:.0f}",
    ]


def compare_compressed(ours: Path, directory: Path, ending: str, rounds: int) -> list[str]:
    flags = ["--format=champsim", f"--output=out.{ending}", f"--instructions={COMPRESSED_RANGES[ending]}"]
    one, two = fastest([(ours, 1), (ours, 2)], directory, rounds, *flags)
    return [
        f".{ending}",
        f"{one.instructions / one.seconds / 1e6:.1f}",
        f"{one.seconds / two.seconds:.2f}",
        f"{two.peak_mib:.0f}",
    ]


def print_row(cells: list[str]) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def print_head(columns: list[str]) -> None:
    print()
    print_row(columns)
    print_row(["---"] * len(columns))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tracefan", type=Path)
    parser.add_argument("released", type=Path)
    parser.add_argument("--formats", nargs="+", default=["champsim", "lackey", "parquet"])
    parser.add_argument("--endings", nargs="*", choices=COMPRESSED_RANGES, default=list(COMPRESSED_RANGES))
    parser.add_argument("--words", type=int, default=120_000, help="the length of the text that xz compresses")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    ours = args.tracefan.resolve()
    released = args.released.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        directory = Path(scratch)
        record(released, directory, args.words)
        if args.endings:
            print_head(COMPRESSED_COLUMNS)
        for ending in args.endings:
            print_row(compare_compressed(ours, directory, ending, args.rounds))
        print_head(COLUMNS)
        for name in args.formats:
            print_row(["trace", *compare(ours, released, directory, name, args.rounds)])
        shutil.rmtree(directory / "rec" / "trace")
        for name in args.formats:
            print_row(["replay", *compare(ours, released, directory, name, args.rounds)])


if __name__ == "__main__":
    main()
