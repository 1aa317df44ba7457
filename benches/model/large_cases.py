#!/usr/bin/env python3
"""Writes a large platform and workload into a folder. The bytes are the same with every Python."""

import argparse
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

Entry = dict[str, object]
MASK = 2**64 - 1


@dataclass
class Dice:
    """SplitMix64."""

    state: int

    def below(self, count: int) -> int:
        self.state = (self.state + 0x9E3779B97F4A7C15) & MASK
        bits = self.state
        bits = ((bits ^ bits >> 30) * 0xBF58476D1CE4E5B9) & MASK
        bits = ((bits ^ bits >> 27) * 0x94D049BB133111EB) & MASK
        return (bits ^ bits >> 31) % count

    def other(self, count: int, excluded: int) -> int:
        return (excluded + 1 + self.below(count - 1)) % count


@dataclass
class Case:
    hosts: int
    # The cluster's further attributes.
    attributes: str
    activities: Iterable[Entry]
    vms: list[Entry] = field(default_factory=list)

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "platform.xml").write_text(
            "<?xml version='1.0'?>\n"
            '<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">\n'
            '<platform version="4.1">\n'
            f'  <cluster id="c" prefix="n" suffix="" radical="0-{self.hosts - 1}" speed="1Gf" lat="50us"'
            f" {self.attributes}/>\n</platform>\n"
        )
        with (folder / "workload.json").open("w") as out:
            for head, entries in (('{"vms":[', self.vms), ('],"activities":[', self.activities)):
                out.write(head)
                for number, entry in enumerate(entries):
                    out.write((",\n" if number else "\n") + json.dumps(entry, separators=(",", ":")))
            out.write("]}\n")


def flows(hosts: int = 10_000, length: int = 100_000) -> Case:
    """`length` transfers of 1 to 50 MB, a tenth of the hosts starting one each second. The backbone is at 90%."""
    dice = Dice(1)

    def activities() -> Iterator[Entry]:
        for number in range(length):
            source = dice.below(hosts)
            yield {
                "id": f"c{number}",
                "kind": "comm",
                "src": f"n{source}",
                "dst": f"n{dice.other(hosts, source)}",
                "bytes": 10**6 + dice.below(49 * 10**6),
                "start": dice.below(length * 10**7 // hosts) / 1e6,
            }

    return Case(hosts, f'bw="1Gbps" bb_bw="{3 * hosts}MBps" bb_lat="10us"', activities())


def master_worker(hosts: int = 1000, length: int = 1_000_000) -> Case:
    """`length` tasks, each a transfer and a computation. A worker gets its next when it has finished the last."""

    def activities() -> Iterator[Entry]:
        for number in range(length):
            worker = f"n{1 + number % hosts}"
            size = 10**5 + number * 104729 % 997 * 500
            transfer: Entry = {"id": f"c{number}", "kind": "comm", "src": "n0", "dst": worker, "bytes": size}
            if number >= hosts:
                transfer["after"] = [f"e{number - hosts}"]
            yield transfer
            flops = 5 * 10**8 + number * 7919 % 1009 * 10**6
            yield {"id": f"e{number}", "kind": "exec", "host": worker, "flops": flops, "after": [f"c{number}"]}

    return Case(hosts + 1, 'bw="10Gbps"', activities())


def vms(hosts: int = 4096, length: int = 3600) -> Case:
    """Six VMs on each host for `length` seconds. Each changes its load every 300 s; each hour a host loses one."""
    dice, count = Dice(3), 6 * hosts

    def load() -> int:
        return (1 + sum(dice.below(2) for _ in range(9))) * 10**8

    def date() -> float:
        return dice.below(length * 10**6) / 1e6

    machines: list[Entry] = [
        {
            "name": f"v{number}",
            "host": f"n{number % hosts}",
            "ram_bytes": 2**30,
            "working_set_bytes": 2**30 * 9 // 10,
            "dirty_intensity": dice.below(9) / 10,
            "migration_speed": 125_000_000,
            "bound": load(),
        }
        for number in range(count)
    ]

    def activities() -> Iterator[Entry]:
        for number in range(count):
            flops = length * (450 + dice.below(100)) * 10**6
            yield {"id": f"w{number}", "kind": "exec", "host": f"v{number}", "flops": flops}
        for number in range(count * length // 300):
            vm = f"v{dice.below(count)}"
            yield {"id": f"l{number}", "kind": "set_bound", "vm": vm, "bound": load(), "start": date()}
        for number in range(min(count, hosts * length // 3600)):
            destination = f"n{dice.other(hosts, number % hosts)}"
            yield {"id": f"m{number}", "kind": "migrate", "vm": f"v{number}", "dst": destination, "start": date()}

    return Case(hosts, 'bw="1Gbps" core="4"', activities(), machines)


KINDS: dict[str, Callable[..., Case]] = {"flows": flows, "master-worker": master_worker, "vms": vms}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--hosts", type=int)
    parser.add_argument("--length", type=int, help="transfers, tasks or seconds, by the kind")
    args = parser.parse_args()
    sizes = {name: value for name in ("hosts", "length") if (value := getattr(args, name))}
    KINDS[args.kind](**sizes).write(args.folder)


if __name__ == "__main__":
    main()
