#!/usr/bin/env python3
"""Runs random cases through `tracefan simulate` and a SimGrid driver, and lists those that differ."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from random_cases import write_case

Dates = dict[str, float | None]


def differences(got: Dates, expected: Dates) -> list[str]:
    """The ids whose dates differ by more than one part in a million."""

    def agree(ours: float | None, theirs: float | None) -> bool:
        if ours is None or theirs is None:
            return ours is theirs
        return abs(ours - theirs) <= 1e-6 * max(1.0, theirs)

    return sorted(got.keys() ^ expected.keys()) or [key for key in got if not agree(got[key], expected[key])]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tracefan", type=Path)
    parser.add_argument("peer", type=Path, help="takes PLATFORM WORKLOAD and prints SimGrid's finish times")
    parser.add_argument("out", type=Path, help="gets one folder for each case")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=420)
    args = parser.parse_args()
    differing = refused = 0
    for seed in range(args.first, args.first + args.count):
        folder = args.out / f"random-{seed:04}"
        write_case(seed, folder)
        files = ["platform.xml", "workload.json"]
        peer = subprocess.run([args.peer.resolve(), *files], cwd=folder, capture_output=True, timeout=60, check=False)
        if peer.returncode != 0:
            refused += 1
            print(f"{folder}: the peer failed")
            continue
        (folder / "expected.json").write_bytes(peer.stdout)
        command = [args.tracefan.resolve(), "simulate", *files]
        ours = subprocess.run(command, cwd=folder, capture_output=True, timeout=60, check=True)
        if ids := differences(json.loads(ours.stdout), json.loads(peer.stdout)):
            differing += 1
            print(f"{folder}: {' '.join(ids)}")
    print(f"{args.count - differing - refused} agree, {differing} differ, the peer failed on {refused}")
    return int(differing > 0 or refused == args.count)


if __name__ == "__main__":
    sys.exit(main())
