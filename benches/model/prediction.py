#!/usr/bin/env python3
"""Compares `tracefan predict` with the runs that it predicts. It needs benches/speed on PYTHONPATH, and an idle host."""

import argparse
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import workloads
from bench import Bench, Row

# The full run is this many times as long as its trial.
LONGER = 10


def summary(errors: list[float]) -> str:
    return f"{statistics.median(errors):+.1%} ({', '.join(f'{error:+.0%}' for error in errors)})"


def host_times(bench: Bench, name: str) -> tuple[float, float]:
    """Of the trial and of the full run. The host's speed drifts, so both are timed in turn, and for equally long."""
    trials, fulls = [], []
    for _ in range(2):
        short = workloads.ALL[name](bench.directory, bench.scale)
        trials += [bench.host_seconds(short) for _ in range(LONGER)]
        fulls.append(bench.host_seconds(workloads.ALL[name](bench.directory, LONGER * bench.scale)))
    return statistics.mean(trials), statistics.mean(fulls)


def trial(bench: Bench) -> Iterator[Row]:
    """Predicts from a recording a tenth as long, and then runs with the interval that was advised."""
    for name in bench.names:
        given, estimated, disk, times = [], [], [], []
        for _ in range(bench.rounds):
            trial_runtime, full_runtime = host_times(bench, name)
            bench.record(workloads.ALL[name](bench.directory, bench.scale))
            full = workloads.ALL[name](bench.directory, LONGER * bench.scale)
            runtime = f"--runtime={full_runtime}"
            answer = bench.tracefan("predict", "rec", runtime, f"--trial-runtime={trial_runtime}")
            interval = f"--interval={answer['interval_seconds']}"
            guess = bench.tracefan("predict", "rec", runtime, interval)
            copies = [f"--copy={path}" for path in full.files]
            start = time.monotonic()
            ran = bench.tracefan("run", "--force", "--out=full", interval, *copies, "--", *full.command)
            times.append(time.monotonic() - start)
            given.append(answer["predicted_seconds"] / times[-1] - 1)
            estimated.append(guess["predicted_seconds"] / times[-1] - 1)
            disk.append(answer["disk_bytes"] / (ran["stored_bytes"] + ran["trace_bytes"]) - 1)
        yield {
            "workload": name,
            "run": f"{statistics.median(times):.0f} s",
            "error with --trial-runtime": summary(given),
            "without": summary(estimated),
            "of the disk": summary(disk),
        }


def slurm(bench: Bench) -> Iterator[Row]:
    """Calibrates the partition `replay`, predicts a traced replay on it, and runs that."""
    partition = ["--slurm", "--partition=replay"]
    options = ["rec", "--analysis=trace", "--jobs=2"]
    for name in bench.names:
        bench.record(workloads.ALL[name](bench.directory, 3 * bench.scale), "--interval=100ms")
        errors, times = [], []
        for _ in range(bench.rounds):
            bench.tracefan("calibrate", *partition, "--output=cluster.xml")
            predicted = bench.tracefan("predict", *options, "--platform=cluster.xml")["predicted_seconds"]
            times.append(bench.replay_seconds(*options[1:], *partition))
            errors.append(predicted / times[-1] - 1)
        yield {"workload": name, "replay": f"{statistics.median(times):.0f} s", "error": summary(errors)}


def main() -> None:
    benchmarks = {"trial": (trial, list(workloads.ALL)), "slurm": (slurm, ["xz"])}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--workload", action="append", choices=list(workloads.ALL))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the length of the workloads")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    benchmark, names = benchmarks[args.benchmark]
    with tempfile.TemporaryDirectory() as directory:
        bench = Bench(str(args.binary.resolve()), Path(directory), args.workload or names, args.scale, args.rounds)
        for number, row in enumerate(benchmark(bench)):
            if number == 0:
                print("", *row, "\n", sep="|", end="|" + "---|" * len(row) + "\n")
            print("", *row.values(), "", sep="|", flush=True)


if __name__ == "__main__":
    main()
