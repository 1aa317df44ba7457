"""Programs of the kinds that users bring, with default flags and the host's files."""

import re
import statistics
import subprocess
from collections.abc import Iterator
from pathlib import Path

from bench import Bench, Row
from workloads import Workload, output

SOURCES = Path(__file__).with_name("everyday")
COMPILED = {
    "random-updates": "random_updates.c -O2",
    "timed-loop": "timed_loop.c -O2",
    "scalar-fp": "matrix.c -O1",
    "avx2": "matrix.c -O3 -march=x86-64-v3",
    "hazard-page": "matrix.c -O2 -DCHECK",
    "long-double": "long_double.c -O1",
}
EVERYDAY = {
    "pipe": "dd if=/dev/zero bs=512 count=1000000 status=none | wc -c",
    "processes": "for i in $(seq 1000); do /bin/true; done",
    "files": "find /usr/include /usr/share/doc -type f -print0 | xargs -0 cat | wc -c",
    "python": """python3 -c 'import json
d = {str(i): [i, str(i) * 3] for i in range(600000)}
print(len(json.loads(json.dumps(d))))'""",
    "node": """node -e 'let a = []; for (let i = 0; i < 5e6; i++) a.push({i, s: "x" + i});
console.log(a.filter(o => o.s.endsWith("7")).length)'""",
    "g++": """echo '#include <regex>
int main() { return std::regex_match("a", std::regex("a+")); }' | g++ -O2 -x c++ -c -o /dev/null -""",
} | {name: f"./{name}" for name in COMPILED}


def compare(bench: Bench, name: str, script: str) -> tuple[Row, float]:
    """Gives a row, and the recording's time as a multiple of the host's."""
    workload = Workload(["sh", "-ec", script])
    host = min(bench.host_seconds(workload) for _ in range(2))
    recorded = bench.record(workload)
    if (bench.directory / "output").read_bytes() != (bench.directory / "host-output").read_bytes():
        raise SystemExit(f"{name} printed something else in the guest")
    replayed = bench.tracefan("replay", "rec", "--jobs=1")
    ratio = recorded["workload_seconds"] / host
    row = {
        "program": name,
        "host": f"{host:.2f} s",
        "recorded, × the host": f"{ratio:.1f}",
        "inside KVM": f"{recorded['native_seconds'] / recorded['workload_seconds']:.0%}",
        "replayed, × the host": f"{replayed['replay_seconds'] / host:.1f}",
        "MIPS": f"{replayed['instructions'] / replayed['replay_seconds'] / 1e6:.0f}",
    }
    return row, ratio


def everyday(bench: Bench) -> Iterator[Row]:
    ratios = []
    for name in filter(bench.names.__contains__, EVERYDAY):
        if name in COMPILED:
            source, *flags = COMPILED[name].split()
            output(["gcc", str(SOURCES / source), *flags, "-o", name, "-lm"], bench.directory)
        row, ratio = compare(bench, name, EVERYDAY[name])
        ratios.append(ratio)
        yield row
    if ratios:
        mean = f"{statistics.geometric_mean(ratios):.1f}"
        yield dict.fromkeys(row, "") | {"program": "geometric mean", "recorded, × the host": mean}


def translator(bench: Bench) -> Iterator[Row]:
    """The plain replay of programs with much code."""
    for name in filter(bench.names.__contains__, ("pipe", "processes", "g++")):
        bench.record_with_both(Workload(["sh", "-ec", EVERYDAY[name]]))
        old, new = (it["instructions"] / it["replay_seconds"] / 1e6 for it in bench.replay_with_both())
        yield {"program": name, "MIPS": f"{new:.0f}", "× the first release": f"{new / old:.1f}"}


def kernel(bench: Bench) -> Iterator[Row]:
    """Linux's own `make mm/`, from Debian's sources."""
    archive = max(Path("/usr/src").glob("linux-source-*.tar.xz"))
    output(["tar", "--strip-components=1", "-xf", str(archive)], bench.directory)
    output(["make", "-s", "tinyconfig", "prepare"], bench.directory)
    yield compare(bench, "make mm/", "rm -f mm/*.o; make -s mm/; cat mm/*.o | wc -c")[0]


def database(bench: Bench) -> Iterator[Row]:
    """PostgreSQL under four clients. Neither side syncs, since the guest's files are in its memory."""
    tools = max(Path("/usr/lib/postgresql").glob("*/bin"))
    bench.directory.chmod(0o755)
    server = f"""data=$(mktemp -d); trap 'pg_ctl -s -D $data stop; rm -r $data' EXIT
        initdb --no-sync -A trust -D $data >/dev/null
        pg_ctl -s -w -D $data -l $data/log -o "-k $data -h '' -F" start
        pgbench -h $data -iq postgres 2>/dev/null
        pgbench -h $data -c 4 -T {max(1, round(5 * bench.scale))} postgres 2>/dev/null"""
    # The server refuses to run as root.
    script = 'if [ "$(id -u)" = 0 ]; then set -- setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; fi; exec "$@"'
    workload = Workload(["sh", "-c", script, "-", "env", f"PATH={tools}:/usr/bin:/bin", "sh", "-ec", server])
    bench.host_seconds(workload)
    bench.record(workload)
    host, ours = (transactions_per_second(bench.directory / name) for name in ("host-output", "output"))
    bench.tracefan("replay", "rec")
    yield {"program": "pgbench -c 4", "host": f"{host:.0f} tps", "recorded, × the host": f"{host / ours:.1f}"}


def transactions_per_second(report: Path) -> float:
    found = re.search(r"^tps = ([\d.]+)", report.read_text(), re.MULTILINE)
    if found is None:
        raise subprocess.SubprocessError(f"pgbench gave no rate in {report}")
    return float(found[1])
