#!/usr/bin/env python3
"""Runs random MPI traces through `tracefan simulate --mpi` and `smpirun -replay`, and compares their times."""

import argparse
import json
import random
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

TOLERANCE = 0.01
SETTINGS = {
    "allgather": ["ring"],
    "allreduce": ["rdb", "redbcast"],
    "alltoall": ["basic_linear", "bruck", "ring"],
    "bcast": ["binomial_tree", "flattree"],
    "reduce": ["binomial"],
    "async-small-thresh": ["2000", "30000"],
    "send-is-detached-thresh": ["30000", "300000"],
    "os": ["0:2e-5:1e-9;4000:6e-5:5e-10"],
    "ois": ["0:1e-5:2e-10"],
    "or": ["0:3e-5:1e-9"],
}


@dataclass
class Program:
    dice: random.Random
    ranks: int

    def count(self) -> int:
        return int(10 ** self.dice.uniform(0, 5.3))

    def counts(self) -> list[int]:
        return [self.count() for _ in range(self.ranks)]

    def point_to_point(self) -> list[list[str]]:
        """Each rank sends to the one some way ahead."""
        shift, count, style = self.dice.randrange(1, self.ranks), self.count(), self.dice.randrange(4)
        lines = []
        for rank in range(self.ranks):
            to, source = (rank + shift) % self.ranks, (rank - shift) % self.ranks
            send, receive = f"{to} 7 {count} 1", f"{source} 7 {count} 1"
            styles = [
                [f"irecv {receive}", f"send {send}", f"wait {source} {rank} 7"],
                [f"isend {send}", f"compute {rank}e5", f"recv {receive}", f"wait {rank} {to} 7"],
                [f"irecv {receive}", f"isend {send}", f"test {source} {rank} 7", "waitall"],
                [f"sendRecv {count} {to} {count} {source} 1 1"],
            ]
            lines.append(styles[style])
        return lines

    def uneven(self) -> list[list[str]]:
        table, root = [self.counts() for _ in range(self.ranks)], self.dice.randrange(self.ranks)
        shared, style = " ".join(map(str, table[0])), self.dice.randrange(4)
        lines = []
        for rank, sent in enumerate(table):
            both = (" ".join(map(str, [sum(row), *row])) for row in (sent, [row[rank] for row in table]))
            styles = [
                f"gatherv {table[0][rank]} {shared} {root} 1 1",
                f"scatterv {shared} {table[0][rank]} {root} 1 1",
                f"allgatherv {table[0][rank]} {shared} 1 1",
                f"alltoallv {' '.join(both)} 1 1",
            ]
            lines.append([styles[style]])
        return lines

    def even(self) -> list[list[str]]:
        count, root = self.count(), self.dice.randrange(self.ranks)
        line = self.dice.choice(
            [
                "barrier",
                f"bcast {count} {root} 0",
                f"reduce {count} 1e5 {root} 0",
                f"allreduce {count} 2e5 5",
                f"gather {count} {count} {root} 1 1",
                f"scatter {count} {count} {root} 1 1",
                f"allgather {count} {count} 2 2",
                f"alltoall {count} {count} 2 2",
                f"reducescatter {f'{count} ' * self.ranks}1e4 2",
                f"scan {count} 0 1",
            ]
        )
        return [[line]] * self.ranks

    def trace(self) -> str:
        programs = [["init"] for _ in range(self.ranks)]
        for _ in range(8):
            step = self.dice.choices([self.even, self.uneven, self.point_to_point], [4, 1, 2])[0]()
            for program, lines in zip(programs, step, strict=True):
                program += [f"compute {self.dice.randrange(30)}e5"] * self.dice.randrange(2) + lines
        return "".join(f"{rank} {line}\n" for rank, lines in enumerate(programs) for line in [*lines, "finalize"])


def write_case(seed: int, folder: Path) -> int:
    """Returns the number of ranks."""
    dice = random.Random(seed)
    ranks = dice.choice([2, 3, 4, 5, 6, 8, 11, 16])
    hosts = dice.choice([ranks, ranks, (ranks + 1) // 2])
    chosen = {key: dice.choice(values) for key, values in SETTINGS.items() if seed % 2 and dice.random() < 0.5}
    properties = "".join(f'<prop id="smpi/{key}" value="{value}"/>\n' for key, value in chosen.items())
    network = dice.choice(["", ' bb_bw="2Gbps" bb_lat="10us"', f' topology="TORUS" topo_parameters="{hosts}"'])
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "platform.xml").write_text(
        '<?xml version="1.0"?>\n<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">\n'
        f'<platform version="4.1">\n<config>\n{properties}</config>\n'
        f'<cluster id="c" prefix="n" suffix="" radical="0-{hosts - 1}" speed="1Gf" bw="1Gbps" lat="20us"'
        f' loopback_bw="5GBps" loopback_lat="1us"{network}/>\n</platform>\n'
    )
    (folder / "trace.txt").write_text(Program(dice, ranks).trace())
    return ranks


def peer_seconds(folder: Path, ranks: int) -> float | None:
    (folder / "list.txt").write_text("trace.txt\n")
    command = ["smpirun", "-np", str(ranks), "-platform", "platform.xml", "-replay", "list.txt"]
    log = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120, check=False).stderr
    found = re.search(r"Simulation time ([\d.]+)", log)
    return float(found[1]) if found else None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tracefan", type=Path)
    parser.add_argument("out", type=Path, help="gets one folder for each case")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    args = parser.parse_args()
    errors = []
    for seed in range(args.first, args.first + args.count):
        folder = args.out / f"mpi-{seed:03}"
        theirs = peer_seconds(folder, write_case(seed, folder))
        if theirs is None:
            print(f"{folder}: the peer failed")
            continue
        (folder / "expected.txt").write_text(f"{theirs}\n")
        command = [args.tracefan.resolve(), "simulate", "--mpi", "platform.xml", "trace.txt"]
        ours = max(json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout).values())
        errors.append(abs(ours / theirs - 1))
        if errors[-1] > TOLERANCE:
            print(f"{folder}: {ours:.6f} s against {theirs:.6f} s")
    agreeing = sum(error <= TOLERANCE for error in errors)
    print(
        f"{agreeing} of {len(errors)} agree within {TOLERANCE:.0%}; the largest error is {max(errors, default=0):.3%}"
    )
    return int(agreeing < len(errors) or not errors)


if __name__ == "__main__":
    sys.exit(main())
