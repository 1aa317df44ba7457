"""Random platforms and workloads that cover every zone, routing, profile and activity kind.

They stay clear of the places where SimGrid 3.32 is known to differ (docs/model/simulate.md).
"""

import json
import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

Entry = dict[str, object]
# From this seed on, cases have dragonflies, limiters, bypass routes, zones in stars and disks.
FIRST_EXTENDED = 10000


@dataclass
class Zone:
    name: str
    xml: list[str]
    hosts: list[str]
    gateway: str
    inner: list["Zone"] = field(default_factory=list)


@dataclass
class Builder:
    dice: random.Random
    has_profiles: bool
    has_failures: bool
    # Moving a VM between hosts of different speeds is one of the known differences.
    uniform_speed: bool
    # FATPIPE links, one-way routes, power states, inline traces, host links and factors.
    has_rarities: bool
    is_extended: bool
    hosts_with_disks: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    traces: list[str] = field(default_factory=list)
    serial: int = 0

    def name(self, stem: str) -> str:
        self.serial += 1
        return f"{stem}{self.serial:03}"

    def bandwidth(self) -> str:
        unit, scale = self.dice.choice([("MBps", 1), ("MiBps", 1), ("Mbps", 8), ("kBps", 1000)])
        return f"{self.dice.uniform(20, 300) * scale:.1f}{unit}"

    def latency(self) -> str:
        return self.dice.choice([f"{self.dice.randint(5, 900)}us", f"{self.dice.uniform(1, 30):.2f}ms"])

    def speed(self) -> str:
        return "1Gf" if self.uniform_speed else f"{self.dice.randint(500, 3000)}Mf"

    def rarely(self) -> bool:
        return self.has_rarities and self.dice.random() < 0.3

    def profile(self, attribute: str, values: list[float]) -> str:
        dates = sorted(self.dice.sample(range(101, 6000), len(values)))
        lines = [f"{date / 997:.5f} {value}" for date, value in zip(dates, values, strict=True)]
        name = self.name("p") + ".profile"
        self.files[name] = "\n".join(self.dice.choice([[], ["LOOPAFTER 1.37"], ["PERIODICITY 7.3"]]) + lines)
        return f' {attribute}="{name}"'

    def policy(self) -> str:
        return "FATPIPE" if self.rarely() else self.dice.choice(["SHARED", "SPLITDUPLEX"])

    def outage(self) -> str:
        return self.profile("state_file", [0, 1]) if self.has_failures and self.dice.random() < 0.15 else ""

    def host(self, name: str) -> str:
        extra = self.outage()
        if self.has_profiles and self.dice.random() < 0.4:
            extra += self.profile("speed_file", [self.dice.randint(1, 10) / 10 for _ in range(3)])
        elif self.has_profiles and self.rarely():
            lines = f"0.{self.dice.randint(11, 99)} 0.{self.dice.randint(1, 9)}\n1.{self.dice.randint(11, 99)} 1"
            self.traces.append(f'<trace id="{name}" periodicity="{self.dice.choice([-1, 2.3])}">{lines}</trace>')
            self.traces.append(f'<trace_connect kind="SPEED" trace="{name}" element="{name}"/>')
        if self.is_extended:
            self.hosts_with_disks.append(name)
            disks = (f'<disk id="d{n}" read_bw="{self.bandwidth()}" write_bw="{self.bandwidth()}"/>' for n in (0, 1))
            return f'<host id="{name}" speed="{self.speed()}"{extra}>{"".join(disks)}</host>'
        if self.rarely():
            return f'<host id="{name}" speed="7Gf,{self.speed()},1Mf" pstate="1"{extra}/>'
        return f'<host id="{name}" speed="{self.speed()}" core="{self.dice.randint(1, 4)}"{extra}/>'

    def links(self, count: int, declarations: list[str]) -> str:
        """Declares new links, and returns them as the body of a route."""
        body = ""
        for _ in range(count):
            name, policy = self.name("l"), self.policy()
            latency = self.latency() if self.dice.random() < 0.9 else "0"
            outage = self.outage() if policy == "SHARED" else ""
            declarations.append(
                f'<link id="{name}" bandwidth="{self.bandwidth()}" latency="{latency}"'
                f' sharing_policy="{policy}"{outage}/>'
            )
            direction = f' direction="{self.dice.choice(["UP", "DOWN"])}"' * (policy == "SPLITDUPLEX")
            body += f'<link_ctn id="{name}"{direction}/>'
        return body

    def connections(self, count: int, routing: str) -> list[tuple[int, int]]:
        """All pairs, or a tree, so that shortest paths have no ties."""
        if routing == "Full":
            return [(a, b) for a in range(count) for b in range(a)]
        return [(a, self.dice.randrange(a)) for a in range(1, count)]

    def graph(self) -> Zone:
        name, routing = self.name("z"), self.dice.choice(["Full", "Floyd", "Dijkstra", "DijkstraCache"])
        hosts, router = [self.name("h") for _ in range(self.dice.randint(2, 4))], self.name("r")
        members, xml = [router, *hosts], [*map(self.host, hosts), f'<router id="{router}"/>']
        routes = []
        for a, b in self.connections(len(members), routing):
            ways = [(a, b, ' symmetrical="NO"'), (b, a, ' symmetrical="no"')] if self.rarely() else [(a, b, "")]
            for source, destination, extra in ways:
                body = self.links(self.dice.randint(1, 2), xml)
                routes.append(f'<route src="{members[source]}" dst="{members[destination]}"{extra}>{body}</route>')
        if self.is_extended:
            start, end = self.dice.sample(members, 2)
            routes.append(f'<bypassRoute src="{start}" dst="{end}">{self.links(2, xml)}</bypassRoute>')
        xml = [f'<zone id="{name}" routing="{routing}">', *xml, *routes, *self.traces, "</zone>"]
        self.traces.clear()
        return Zone(name, xml, hosts, self.dice.choice(members))

    def cluster(self, count: int, extra: str) -> Zone:
        name = self.name("c")
        # Without a loopback SimGrid has no route from a host of a torus to itself.
        if "TORUS" in extra or self.dice.random() < 0.4:
            extra += f' loopback_bw="{self.bandwidth()}" loopback_lat="{self.latency()}"'
        if self.is_extended and "topology" in extra and self.dice.random() < 0.7:
            extra += f' limiter_link="{self.bandwidth()}"'
        xml = (
            f'<cluster id="{name}" prefix="{name}-" suffix=".x" radical="0-{count - 1}" speed="{self.speed()}"'
            f' core="{self.dice.randint(1, 3)}" bw="{self.bandwidth()}" lat="{self.latency()}"'
            f' sharing_policy="{self.policy()}"{extra}/>'
        )
        return Zone(name, [xml], [f"{name}-{n}.x" for n in range(count)], f"{name}-{name}_router.x")

    def flat(self) -> Zone:
        options = [f' bb_bw="{self.bandwidth()}" bb_lat="{self.latency()}"', f' limiter_link="{self.bandwidth()}"']
        options += [' bb_sharing_policy="FATPIPE"'] * self.has_rarities
        return self.cluster(self.dice.randint(2, 6), "".join(it for it in options if self.dice.random() < 0.6))

    def torus(self) -> Zone:
        sizes = [self.dice.randint(2 if self.has_rarities else 3, 6) for _ in range(self.dice.randint(1, 3))]
        return self.cluster(math.prod(sizes), f' topology="TORUS" topo_parameters="{",".join(map(str, sizes))}"')

    def fat_tree(self) -> Zone:
        levels = self.dice.randint(1, 3)
        lists = [[self.dice.randint(low, high) for _ in range(levels)] for low, high in [(2, 3), (1, 3), (1, 2)]]
        text = ";".join([str(levels), *(",".join(map(str, it)) for it in lists)])
        return self.cluster(math.prod(lists[0]), f' topology="FAT_TREE" topo_parameters="{text}"')

    def dragonfly(self) -> Zone:
        groups, chassis, hosts = (self.dice.randint(1, 3) for _ in range(3))
        meshes = [groups, chassis, self.dice.randint(groups, 4)]
        text = ";".join([*(f"{members},{self.dice.randint(1, 3)}" for members in meshes), str(hosts)])
        return self.cluster(math.prod(meshes) * hosts, f' topology="DRAGONFLY" topo_parameters="{text}"')

    def within_star(self) -> Zone:
        """SimGrid has no route out of such a zone, so there is only one."""
        inner, routing = self.nested(), self.dice.choice(["Cluster", "Vivaldi"])
        xml = [f'<zone id="{self.name("z")}" routing="{routing}">', *inner.xml, "</zone>"]
        return Zone(inner.name, xml, inner.hosts, inner.gateway)

    def cabinets(self) -> Zone:
        name, prefixes = self.name("z"), [self.name("k") + "-" for _ in range(2)]
        xml = [
            f'<zone id="{name}" routing="Cluster">',
            *(
                f'<cabinet id="{it}" prefix="{it}" suffix="" radical="1-2,7" speed="{self.speed()}"'
                f' bw="{self.bandwidth()}" lat="{self.latency()}"/>'
                for it in prefixes
            ),
            f'<backbone id="{name}-bb" bandwidth="{self.bandwidth()}" latency="{self.latency()}"/>',
            "</zone>",
        ]
        return Zone(name, xml, [f"{it}{n}" for it in prefixes for n in (1, 2, 7)], prefixes[0] + "1")

    def host_links(self) -> Zone:
        name, hosts = self.name("z"), [self.name("h") for _ in range(4)]
        xml = [f'<host id="{it}" speed="{self.speed()}"/>' for it in hosts]
        for it in hosts:
            link = f'bandwidth="{self.bandwidth()}" latency="{self.latency()}"'
            xml += [f'<link id="{it}-{way}" {link}/>' for way in ("out", "in")]
            xml.append(f'<host_link id="{it}" up="{it}-out" down="{it}-in"/>')
        xml.append(f'<backbone id="{name}-bb" bandwidth="{self.bandwidth()}" latency="{self.latency()}"/>')
        return Zone(name, [f'<zone id="{name}" routing="Cluster">', *xml, "</zone>"], hosts, hosts[0])

    def vivaldi(self) -> Zone:
        name, hosts = self.name("z"), [self.name("h") for _ in range(5)]
        peers = [
            f'<peer id="{it}" speed="{self.speed()}" bw_in="{self.bandwidth()}" bw_out="{self.bandwidth()}"'
            f' coordinates="{" ".join(str(self.dice.randint(-20, 20)) for _ in range(3))}"/>'
            for it in hosts
        ]
        return Zone(name, [f'<zone id="{name}" routing="Vivaldi">', *peers, "</zone>"], hosts, hosts[0])

    def nested(self, depth: int = 2) -> Zone:
        name, routing = self.name("z"), self.dice.choice(["Full", "Floyd"])
        kinds: list[Callable[[], Zone]] = [self.graph, self.flat]
        if depth > 1:
            kinds.append(lambda: self.nested(depth - 1))
        zones = [self.dice.choice(kinds)() for _ in range(self.dice.randint(2, 3))]
        xml = [line for zone in zones for line in zone.xml]
        routes = [
            f'<zoneRoute src="{zones[a].name}" dst="{zones[b].name}" gw_src="{zones[a].gateway}"'
            f' gw_dst="{zones[b].gateway}">{self.links(1, xml)}</zoneRoute>'
            for a, b in self.connections(len(zones), routing)
        ]
        for _ in range(self.is_extended):
            a, b = (self.dice.choice([zone, *zone.inner]) for zone in self.dice.sample(zones, 2))
            routes.append(
                f'<bypassZoneRoute src="{a.name}" dst="{b.name}" gw_src="{a.gateway}"'
                f' gw_dst="{b.gateway}">{self.links(1, xml)}</bypassZoneRoute>'
            )
        xml = [f'<zone id="{name}" routing="{routing}">', *xml, *routes, "</zone>"]
        return Zone(name, xml, [host for zone in zones for host in zone.hosts], zones[0].gateway, zones)

    def config(self) -> list[str]:
        options = {
            "model": self.dice.choice(["CM02", "SMPI", "LV08"]),
            "crosstraffic": "0",
            "TCP-gamma": "600000",
            "weight-S": "5000",
        }
        if self.has_rarities and options["model"] != "SMPI":
            options |= {"latency-factor": "10.4", "bandwidth-factor": "0.92"}
        properties = [f'<prop id="network/{k}" value="{v}"/>' for k, v in options.items() if self.dice.random() < 0.4]
        return ["<config>", *properties, "</config>"] if properties else []


def make_vm(dice: random.Random, name: str, host: str) -> Entry:
    ram = dice.randint(50, 400) << 20
    vm: Entry = {"name": name, "host": host, "cores": dice.randint(1, 3), "ram_bytes": ram}
    options = {
        "bound": dice.randint(2, 20) * 10**8,
        "working_set_bytes": ram // 2,
        "migration_speed": dice.randint(20, 200) * 10**6,
        "dirty_intensity": dice.randint(1, 6) / 10,
    }
    return vm | {key: value for key, value in options.items() if dice.random() < 0.7}


def make_activities(dice: random.Random, hosts: list[str], vms: list[str]) -> list[Entry]:
    activities: list[Entry] = []
    for number in range(dice.randint(8, 24)):
        entry: Entry = {"id": f"a{number}"}
        if dice.random() < 0.55:
            size = int(10 ** dice.uniform(2, 8.5)) if dice.random() < 0.3 else dice.randint(0, 200) * 10**6
            entry |= {"kind": "comm", "src": dice.choice(hosts), "dst": dice.choice(hosts), "bytes": size}
            entry |= {"rate": dice.randint(5, 80) * 10**6} if dice.random() < 0.2 else {}
        elif dice.random() < 0.9:
            entry |= {"kind": "exec", "host": dice.choice(hosts[:3] + vms * 2), "flops": dice.randint(0, 9000) * 10**6}
            tunings: list[Entry] = [{}, {}, {"threads": dice.randint(2, 5)}, {"priority": 2.5}, {"bound": 3e8}]
            entry |= dice.choice(tunings)
        else:
            entry |= {"kind": "sleep", "seconds": dice.randint(0, 3000) / 1000}
        entry |= {"start": dice.randint(0, 4000) / 1000} if dice.random() < 0.5 else {}
        entry |= {"after": [f"a{dice.randrange(number)}"]} if number and dice.random() < 0.3 else {}
        activities.append(entry)
    for vm in vms:
        start = dice.randint(1, 4000) / 1003
        operations: list[list[Entry]] = [
            [{"kind": "migrate", "dst": dice.choice(hosts[3:] or hosts)}],
            [{"kind": "set_bound", "bound": dice.randint(1, 9) * 10**8}],
            [{"kind": "suspend"}, {"kind": "resume"}],
            [{"kind": "shutdown"}],
        ]
        # SimGrid miscounts the threads of a task whose VM is stopped.
        has_threads = any(it.get("host") == vm and "threads" in it for it in activities)
        for step, operation in enumerate(dice.choices(operations, [0, 1, 0, 0] if has_threads else [5, 1, 2, 1])[0]):
            activities.append({"id": f"{vm}-{step}", "vm": vm, "start": round(start + 1.3 * step, 5)} | operation)
    for vm in vms:
        ends = dice.sample([vm, dice.choice(hosts)], 2)
        activities.append({"id": f"{vm}-flow", "kind": "comm", "src": ends[0], "dst": ends[1], "bytes": 5 * 10**7})
        activities[-1]["after"] = [f"{vm}-0"]
    return activities


def make_accesses(dice: random.Random, hosts: list[str]) -> list[Entry]:
    return [
        {
            "id": f"io{number}",
            "kind": dice.choice(["read", "write"]),
            "host": dice.choice(hosts[:2]),
            "disk": dice.choice(["d0", "d0", "d1"]),
            "bytes": dice.randint(0, 300) * 10**6,
            "start": dice.randint(0, 2000) / 1000,
        }
        for number in range(8 if hosts else 0)
    ]


def write_case(seed: int, folder: Path) -> None:
    dice = random.Random(seed)
    has_vms = seed % 3 == 0
    builder = Builder(
        dice,
        has_profiles=seed % 3 == 1,
        has_failures=seed % 6 == 1,
        uniform_speed=has_vms,
        has_rarities=seed % 1000 >= 500,
        is_extended=seed >= FIRST_EXTENDED,
    )
    kinds: list[Callable[[], Zone]] = [
        builder.graph,
        builder.flat,
        builder.torus,
        builder.fat_tree,
        builder.host_links if builder.rarely() else builder.cabinets,
        builder.vivaldi,
        builder.nested,
    ]
    if builder.is_extended:
        fabrics = [builder.dragonfly, builder.dragonfly, builder.torus, builder.fat_tree]
        kinds = [builder.graph, builder.nested, builder.within_star, *fabrics]
    zone = kinds[seed % len(kinds)]()
    # The peer's driver keeps its timers on the first host by name, which must not fail.
    xml = [
        '<?xml version="1.0"?>',
        '<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">',
        '<platform version="4.1">',
        *builder.config(),
        '<zone id="world" routing="Full">',
        '<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>',
        *zone.xml,
        "</zone>",
        "</platform>",
    ]
    hosts = dice.sample(zone.hosts, min(len(zone.hosts), 10))
    names = [f"v{number}" for number in range(4 * has_vms)]
    sections = {
        "vms": [make_vm(dice, name, dice.choice(hosts[:3])) for name in names],
        "activities": make_activities(dice, hosts, names) + make_accesses(dice, builder.hosts_with_disks),
    }
    lists = [f'"{key}": [\n' + ",\n".join(map(json.dumps, rows)) + "\n]" for key, rows in sections.items() if rows]
    files = builder.files | {"platform.xml": "\n".join(xml), "workload.json": "{" + ",\n".join(lists) + "}"}
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text + "\n")
