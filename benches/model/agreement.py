#!/usr/bin/env python3
"""Runs random cases through `tracefan simulate` and a SimGrid driver, and lists those that differ."""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path

from random_cases import write_case

Dates = dict[str, float | None]
FILES = ["platform.xml", "workload.json"]


def differences(got: Dates, expected: Dates) -> list[str]:
    """The ids whose dates differ by more than one part in a million."""

    def agree(ours: float | None, theirs: float | None) -> bool:
        if ours is None or theirs is None:
            return ours is theirs
        return abs(ours - theirs) <= 1e-6 * max(1.0, theirs)

    return sorted(got.keys() ^ expected.keys()) or [key for key in got if not agree(got[key], expected[key])]


def run(command: list[str | Path], folder: Path) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(command, cwd=folder, capture_output=True, timeout=60, check=False)


def peer_variant(peer: Path, folder: Path, ours: Dates) -> str | None:
    """A change that should not matter to the peer, and after which it gives our dates."""

    def agrees(*arguments: str) -> bool:
        return not differences(ours, json.loads(run([peer, *arguments], folder).stdout or "{}"))

    if agrees(*FILES, "--cfg=network/optim:Full"):
        return "without lazy updates"
    pieces = re.split(r'(?<=")([\d.]+)(?=[um]s")', (folder / "platform.xml").read_text())
    for step in range(1, 9):
        nudged = (str(float(it) * (1 + step * 1e-12)) if at % 2 else it for at, it in enumerate(pieces))
        (folder / "nudged.xml").write_text("".join(nudged))
        if agrees("nudged.xml", FILES[1]):
            return f"with latencies longer by {step}e-12 of themselves"
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tracefan", type=Path)
    parser.add_argument("peer", type=Path, help="takes PLATFORM WORKLOAD and prints SimGrid's finish times")
    parser.add_argument("out", type=Path, help="gets one folder for each case")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=420)
    args = parser.parse_args()
    differing = unstable = refused = 0
    for seed in range(args.first, args.first + args.count):
        folder = args.out / f"random-{seed:04}"
        write_case(seed, folder)
        peer = run([args.peer.resolve(), *FILES], folder)
        if peer.returncode != 0:
            refused += 1
            print(f"{folder}: the peer failed")
            continue
        (folder / "expected.json").write_bytes(peer.stdout)
        ours = json.loads(run([args.tracefan.resolve(), "simulate", *FILES], folder).stdout or "{}")
        if ids := differences(ours, json.loads(peer.stdout)):
            variant = peer_variant(args.peer.resolve(), folder, ours)
            unstable += variant is not None
            differing += variant is None
            print(f"{folder}: {' '.join(ids)}" + (f"; the peer agrees {variant}" if variant else ""))
    agreeing = args.count - differing - unstable - refused
    print(f"{agreeing} agree, {differing} differ, the peer differs from itself on {unstable} and failed on {refused}")
    return int(differing > 0 or refused == args.count)


if __name__ == "__main__":
    sys.exit(main())
