#!/usr/bin/env python3
"""Runs workloads through tracefan and SimGrid in turn, and compares CPU time, memory and results.

Needs GNU time.
"""

import argparse
import json
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from agreement import Dates, differences

Command = list[str | Path]


@dataclass
class Run:
    cpu_seconds: float
    peak_mib: float
    dates: Dates

    @property
    def makespan(self) -> float:
        return max(date or 0.0 for date in self.dates.values())


def measure(command: Command) -> Run:
    """The command prints finish times as JSON, or `makespan SECONDS`."""
    with tempfile.NamedTemporaryFile("r") as usage, tempfile.TemporaryFile("w+") as out:
        subprocess.run(["time", "-f", "%U %S %M", "-o", usage.name, *command], stdout=out, check=True)
        user, system, peak_kib = map(float, usage.read().split())
        out.seek(0)
        text = out.read()
    dates = json.loads(text) if text.startswith("{") else {"makespan": float(text.split()[-1])}
    return Run(user + system, peak_kib / 1024, dates)


def compare(name: str, our_command: Command, peer_command: Command, runs: int) -> None:
    """Other work on the machine only ever adds time, so each side's fastest run counts."""
    pairs = [(measure(our_command), measure(peer_command)) for _ in range(runs)]
    ours, peer = (min(side, key=lambda run: run.cpu_seconds) for side in zip(*pairs, strict=True))
    if list(peer.dates) == ["makespan"]:
        ours.dates = {"makespan": ours.makespan}
    agreeing = len(peer.dates) - len(differences(ours.dates, peer.dates))
    print(
        f"{name}: {ours.cpu_seconds:.2f} s against {peer.cpu_seconds:.2f} s"
        f" ({peer.cpu_seconds / max(ours.cpu_seconds, 0.01):.1f} times),"
        f" {ours.peak_mib:.0f} MiB against {peer.peak_mib:.0f} MiB,"
        f" {agreeing} of {len(peer.dates)} dates within 1e-6,"
        f" makespan {ours.makespan:.6f} against {peer.makespan:.6f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1, help="how often each program runs")
    modes = parser.add_subparsers(dest="mode", required=True)
    files = modes.add_parser("files", help="`tracefan simulate` against a driver that reads the same files")
    files.add_argument("tracefan", type=Path)
    files.add_argument("peer", type=Path, help="takes PLATFORM WORKLOAD and prints SimGrid's finish times")
    files.add_argument("folders", type=Path, nargs="+", help="each holds platform.xml and workload.json")
    actors = modes.add_parser("actors", help="the master_worker example against the same program for SimGrid")
    actors.add_argument("example", type=Path)
    actors.add_argument("peer", type=Path, help="takes PLATFORM TASKS and prints `makespan SECONDS`")
    actors.add_argument("platform", type=Path)
    actors.add_argument("tasks", type=int)
    native = modes.add_parser("native", help="`tracefan simulate` on master-worker files against that SimGrid program")
    native.add_argument("tracefan", type=Path)
    native.add_argument("peer", type=Path, help="as for `actors`")
    native.add_argument("folder", type=Path, help="holds platform.xml and workload.json")
    native.add_argument("tasks", type=int)
    args = parser.parse_args()
    if args.mode == "native":
        platform, workload = args.folder / "platform.xml", args.folder / "workload.json"
        ours: Command = [args.tracefan.resolve(), "simulate", platform, workload]
        compare("native", ours, [args.peer.resolve(), platform, str(args.tasks)], args.runs)
        return
    if args.mode == "actors":
        inputs: Command = [args.platform, str(args.tasks)]
        compare("actors", [args.example.resolve(), *inputs], [args.peer.resolve(), *inputs], args.runs)
        return
    for folder in args.folders:
        inputs = [folder / "platform.xml", folder / "workload.json"]
        compare(folder.name, [args.tracefan.resolve(), "simulate", *inputs], [args.peer.resolve(), *inputs], args.runs)


if __name__ == "__main__":
    main()
