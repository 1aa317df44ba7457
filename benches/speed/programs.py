"""Programs of the kinds that users bring, with default flags and the host's files."""

import re
import shutil
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from bench import Bench, Row, Summary
from workloads import Workload, output

HERE = Path(__file__).resolve().parent
KERNEL_OBJECTS = " ".join(f"mm/{name}.o" for name in ("filemap", "gup", "mmap", "readahead", "swap", "util"))
EVERYDAY = {
    "kernel": f"cd linux; rm -f {KERNEL_OBJECTS}; make -s {KERNEL_OBJECTS}; cat {KERNEL_OBJECTS} | wc -c",
    "g++": """echo '#include <regex>
int main() { return std::regex_match("a", std::regex("a+")); }' | g++ -O2 -x c++ -c -o /dev/null -""",
    "java": "java -XX:+UseSerialGC -Xmx400m Words.java",
    "node": """node -e 'let a = []; for (let i = 0; i < 5e6; i++) a.push({i, s: "x" + i});
console.log(a.filter(o => o.s.endsWith("7")).length)'""",
    "python": """python3 -c 'import json
d = {str(i): [i, str(i) * 3] for i in range(600000)}
print(len(json.loads(json.dumps(d))))'""",
    "numpy": "python3 inference.py",
    "git": "git -C history log -p 628ae7c | cksum",
    "script": "./script.sh",
    "files": "find /usr/include /usr/share/doc -type f -print0 | xargs -0 cat | wc -c",
    "redis": "./redis.sh 100000",
    "pgbench": "./postgres.sh -t 1000",
}
COMPILED = {
    "random-updates": "random_updates.c -O2",
    "scattered-updates": "random_updates.c -O2 -DSMALL_PAGES",
    "timed-loop": "timed_loop.c -O2",
    "scalar-fp": "matrix.c -O1",
    "avx2": "matrix.c -O3 -march=x86-64-v3",
    "hazard-page": "matrix.c -O2 -DCHECK",
    "long-double": "long_double.c -O1",
}
LOOPS = {
    "pipe": "dd if=/dev/zero bs=512 count=1000000 status=none | wc -c",
    "processes": "for i in $(seq 1000); do /bin/true; done",
} | {name: f"./{name}" for name in COMPILED}
SCRIPTS = EVERYDAY | LOOPS


def shell(script: str) -> Workload:
    return Workload(["sh", "-ec", script])


def prepare(bench: Bench, name: str) -> Workload:
    """Puts what the program needs into the benchmark's directory."""
    shutil.copytree(HERE / "everyday", bench.directory, dirs_exist_ok=True)
    bench.directory.chmod(0o755)
    if name == "kernel":
        tree = bench.directory / "linux"
        tree.mkdir()
        archive = max(Path("/usr/src").glob("linux-source-*.tar.xz"))
        output(["tar", "--strip-components=1", "-xf", str(archive)], tree)
        output(["make", "-s", "tinyconfig", "prepare"], tree)
    elif name == "git":
        output(["git", "clone", "-q", "--bare", "--no-local", str(HERE.parents[1]), "history"], bench.directory)
    elif name in COMPILED:
        source, *flags = COMPILED[name].split()
        output(["gcc", str(HERE / "loops" / source), *flags, "-o", name, "-lm"], bench.directory)
    return shell(SCRIPTS[name])


@dataclass
class Round:
    host: float
    ours: Summary
    # The seconds of the last release, if it is measured.
    released: float | None

    def ratio(self) -> float:
        return float(self.ours["workload_seconds"]) / self.host


def one_round(bench: Bench, name: str, workload: Workload) -> Round:
    host = min(bench.host_seconds(workload) for _ in range(2))
    released = None
    if bench.released:
        released = replace(bench, binary=bench.released, engine="auto").record(workload)["workload_seconds"]
    ours = bench.record(workload)
    if (bench.directory / "output").read_bytes() != (bench.directory / "host-output").read_bytes():
        raise SystemExit(f"{name} printed something else in the guest")
    return Round(host, ours, released)


def compare(bench: Bench, scripts: dict[str, str]) -> Iterator[Row]:
    """The round with the median ratio of each program. The last one is replayed."""
    ratios: dict[str, list[float]] = {}
    for name in filter(bench.names.__contains__, scripts):
        workload = prepare(bench, name)
        it = bench.median_round(lambda: one_round(bench, name, workload), Round.ratio)  # noqa: B023
        replayed = bench.tracefan("replay", "rec", "--jobs=1")
        seconds = it.ours["workload_seconds"]
        figures = {"recorded, × the host": it.ratio(), "guest's clock, × the host": it.ours["guest_seconds"] / it.host}
        if it.released:
            figures["× the last release"] = seconds / it.released
        figures["replayed, × the host"] = replayed["replay_seconds"] / it.host
        for key, figure in figures.items():
            ratios.setdefault(key, []).append(figure)
        busy = it.ours["producer_seconds"]
        parts = sorted(busy, key=busy.get, reverse=True)[:3]
        row = {
            "program": name,
            "host": f"{it.host:.2f} s",
            **{key: f"{figure:.2f}" for key, figure in figures.items()},
            "most of the recording's time": ", ".join(f"{part} {busy[part] / seconds:.0%}" for part in parts),
        }
        yield row
    if ratios:
        means = {key: f"{statistics.geometric_mean(figures):.2f}" for key, figures in ratios.items()}
        yield dict.fromkeys(row, "") | {"program": "geometric mean"} | means


def everyday(bench: Bench) -> Iterator[Row]:
    return compare(bench, EVERYDAY)


def loops(bench: Bench) -> Iterator[Row]:
    return compare(bench, LOOPS)


def translator(bench: Bench) -> Iterator[Row]:
    """The plain replay of programs with much code."""
    for name in filter(bench.names.__contains__, ("pipe", "processes", "g++")):
        bench.record_with_both(shell(SCRIPTS[name]))
        old, new = (it["instructions"] / it["replay_seconds"] / 1e6 for it in bench.replay_with_both())
        yield {"program": name, "MIPS": f"{new:.0f}", "× the last release": f"{new / old:.1f}"}


def reports(bench: Bench, script: str, pattern: str) -> list[tuple[float, float]]:
    """The numbers that `pattern` finds in what the script prints, each on the host and in the guest."""
    workload = shell(f"{script} 2>&1")
    bench.host_seconds(workload)
    bench.record(workload)
    host, ours = (re.search(pattern, (bench.directory / name).read_text(), re.S) for name in ("host-output", "output"))
    bench.tracefan("replay", "rec")
    if host is None or ours is None:
        raise SystemExit(f"`{script}` did not report its figures")
    return [(float(one), float(other)) for one, other in zip(host.groups(), ours.groups(), strict=True)]


def pace(bench: Bench) -> Iterator[Row]:
    """What a guest feels of its recording."""

    def row(name: str, figures: tuple[float, float]) -> Row:
        host, ours = figures
        return {"figure": name, "host": f"{host:.4g}", "guest": f"{ours:.4g}", "× the host": f"{ours / host:.2f}"}

    def median(script: str, pattern: str) -> list[tuple[float, float]]:
        return bench.median_round(lambda: reports(bench, script, pattern), lambda it: it[0][1] / it[0][0])

    prepare(bench, "pgbench")
    bench.host_seconds(shell("./postgres.sh -S -T 2 2>&1"))
    greatest = float(re.findall(r"tps = ([\d.]+)", (bench.directory / "host-output").read_text())[0])
    latency, rate = median(f"./postgres.sh -S -T 2 -R {greatest / 2:.0f}", r"average = ([\d.]+).*tps = ([\d.]+)")
    yield row("pgbench -S at half of the host's greatest rate: transactions a second", rate)
    yield row("its latency, in ms", latency)
    yield row("Redis: timer interrupts in 200,000 requests", *median("./redis.sh 200000", r"interrupts: (\d+)"))
    output(["gcc", "-O2", str(HERE.parents[1] / "tests/cases/run/timer.c"), "-o", "timer"], bench.directory)
    yield row("a timer of 1 kHz: signals in 300 ms", *median("./timer", r"\n(\d+)"))
