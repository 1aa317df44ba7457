#!/usr/bin/env python3
"""Records real workloads, compares their output with the host's, and replays every interval.

Needs the Debian packages gcc, make, python3, nodejs, sqlite3, e2fsprogs, redis-server and openssl.
"""

import argparse
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

MIN_INTERVALS = 2000
# No step takes nearly as long, so a step that does is hanging.
TIMEOUT_SECONDS = 3600
ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin", "LC_ALL": "C"}


@dataclass
class Workload:
    command: list[str]
    flags: list[str] = field(default_factory=list)
    # Where the host needs another command than the guest.
    on_host: list[str] | None = None
    # Talks to the command while it runs, and gives what is compared in place of its output.
    client: Callable[[], bytes] | None = None
    # Takes out of the output what differs from run to run.
    normalise: Callable[[bytes], bytes] = bytes


def gcc(directory: Path, short: bool) -> Workload:
    names = [f"part{number}" for number in range(2 if short else 49)]
    for number, name in enumerate(names):
        (directory / f"{name}.c").write_text(f"""
            #include <stdint.h>
            uint32_t {name}(uint32_t state) {{
                uint32_t table[64];
                for (int i = 0; i < 64; i++)
                    table[i] = state = state * {2 * number + 69069}u + i;
                for (int i = 0; i < {100 + number}; i++)
                    state ^= table[state % {64 - number}] >> (i & 7);
                return state;
            }}""")
    calls = "".join(f"extern unsigned {name}(unsigned); state = {name}(state);\n" for name in names)
    (directory / "main.c").write_text(
        f'#include <stdio.h>\nint main(void) {{ unsigned state = 1;\n{calls}printf("%u\\n", state); }}\n'
    )
    objects = " ".join(f"{name}.o" for name in ["main", *names])
    (directory / "Makefile").write_text(f"CC = gcc\nCFLAGS = -O2\nmain: {objects}\n")
    return Workload(["sh", "-ec", "make -s -j2; ./main; cksum main *.o"])


def python(directory: Path, short: bool) -> Workload:
    (directory / "threads.py").write_text(f"""
import hashlib, queue, threading, zlib
results = queue.Queue()
def work(number):
    counts = {{}}
    for i in range({20_000 if short else 400_000}):
        key = i * (number + 7) % 1009
        counts[key] = counts.get(key, 0) + i
    results.put(hashlib.sha256(zlib.compress(repr(counts).encode())).hexdigest())
threads = [threading.Thread(target=work, args=(number,)) for number in range(4)]
for thread in threads: thread.start()
print(sorted(results.get() for _ in threads))
""")
    return Workload(["python3", "threads.py"])


def node(directory: Path, short: bool) -> Workload:
    (directory / "hot.js").write_text(f"""
        function mix(point, i) {{ return (Math.imul(point.x, 31) + point.y + Math.sqrt(i)) | 0; }}
        let state = 1;
        const seen = new Map();
        for (let i = 0; i < {300_000 if short else 10_000_000}; i++) {{
            // The second shape comes late, and throws the optimised code away.
            state = mix(i % 200000 < 199990 ? {{ x: state, y: i }} : {{ y: 0.5, x: state }}, i);
            if (i % 64 == 0) seen.set(state & 4095, String(state).replace(/1+/g, "x"));
        }}
        console.log(state, [...seen.values()].sort().slice(-3));""")
    return Workload(["node", "hot.js"])


def java(directory: Path, short: bool) -> Workload:
    (directory / "Hot.java").write_text(f"""
        public class Hot {{
            public static void main(String[] arguments) {{
                var counts = new java.util.TreeMap<Integer, Long>();
                for (int i = 0; i < {100_000 if short else 2_000_000}; i++)
                    counts.merge(i * 7919 & 1023, (long) i, Long::sum);
                System.out.println(counts.toString().hashCode());
            }}
        }}""")
    subprocess.run(["javac", "Hot.java"], cwd=directory, env=ENVIRONMENT, check=True)
    return Workload(["java", "Hot"])


def sqlite(directory: Path, short: bool) -> Workload:
    (directory / "image").touch()
    subprocess.run(["mkfs.ext4", "-q", "image", "128M"], cwd=directory, env=ENVIRONMENT, check=True)
    batch = """
        insert into t with recursive n(i) as (select 1 union all select i + 1 from n where i < 4000)
            select i * 7919 % 1009, printf('%.*c', i % 200, 'x') from n;
        delete from t where k % 17 = (select count(*) % 17 from t);"""
    (directory / "fill.sql").write_text(
        "pragma journal_mode = wal; create table t(k, v); create index tk on t(k);" + batch * (2 if short else 25)
    )
    fill = "sqlite3 $0/db < fill.sql"
    query = "sqlite3 $0/db 'pragma integrity_check; select count(*), sum(k * length(v)) from t'"
    mount = "mount /dev/vda $0"
    return Workload(
        ["sh", "-ec", f"{mount}; {fill}; umount $0; {mount}; {query}", "/mnt"],
        flags=["--disk", "image"],
        on_host=["sh", "-ec", f"{fill}; {query}", "."],
    )


def redis(_directory: Path, short: bool) -> Workload:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = str(listener.getsockname()[1])

    def ask(commands: str) -> bytes:
        cli = ["redis-cli", "-h", "127.0.0.1", "-p", port]
        return subprocess.run(
            cli, check=False, input=commands.encode(), env=ENVIRONMENT, capture_output=True, timeout=TIMEOUT_SECONDS
        ).stdout

    def client() -> bytes:
        for _ in range(600):
            if ask("ping\n") == b"PONG\n":
                break
            time.sleep(0.2)
        else:
            raise RuntimeError("redis-server does not answer")
        rounds = range(50 if short else 1500)
        answers = ask("".join(f"zincrby z {i} m{i % 37}\nappend s {i:0100}\n" for i in rounds))
        return answers + ask("zrange z 0 -1 withscores\nget s\nshutdown nosave\n")

    server = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--protected-mode", "no", "--save", ""]
    return Workload(server, flags=["--forward", f"{port}:{port}"], client=client)


def openssl(_directory: Path, short: bool) -> Workload:
    algorithms = ["sha256"] if short else ["sha256", "-evp aes-128-gcm", "ecdhx25519"]
    speeds = "".join(f"openssl speed -mr -seconds 1 -bytes 1024 {name} 2>/dev/null; " for name in algorithms)
    exact = f"head -c 100000 /dev/zero | openssl enc -aes-128-ctr -K {1:032} -iv {2:032} | openssl dgst -sha256"
    return Workload(["sh", "-ec", speeds + exact], normalise=lambda output: re.sub(rb"\d+\.\d+", b"SPEED", output))


WORKLOADS = {make.__name__: make for make in [gcc, python, node, sqlite, redis, openssl, java]}
DEFAULT = [name for name in WORKLOADS if name != "java"]


def output_of(command: list[str], workload: Workload, directory: Path, environment: dict[str, str]) -> bytes:
    with (directory.parent / "stdout").open("w+b") as stdout, (directory.parent / "stderr").open("w+b") as stderr:
        process = subprocess.Popen(
            command, cwd=directory, env=environment, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
        )
        try:
            answers = workload.client() if workload.client else None
            process.wait(TIMEOUT_SECONDS)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        if process.returncode != 0:
            raise RuntimeError(f"{command[0]} gave {process.returncode}: {stderr.read().decode(errors='replace')}")
        return workload.normalise(stdout.read() if answers is None else answers)


def soak(name: str, root: Path, options: argparse.Namespace) -> int:
    """Gives the number of intervals, all of which have been verified."""
    directory, recording, summary = root / "files", str(root / "recording"), root / "summary.json"
    directory.mkdir(parents=True)
    workload = WORKLOADS[name](directory, options.short)
    tracefan = [options.tracefan, "--json", str(summary)]
    record = ["record", f"--out={recording}"]
    record += [f"--{name}={getattr(options, name)}" for name in ("engine", "cpus", "interval")]
    kept = {key: value for key, value in os.environ.items() if key.startswith(("TRACEFAN_", "XDG_", "HOME"))}
    # The guest goes first, so that it does not find the host's results.
    guest = output_of(
        [*tracefan, *record, *workload.flags, "--", *workload.command], workload, directory, ENVIRONMENT | kept
    )
    recorded = json.loads(summary.read_text())
    host = output_of(workload.on_host or workload.command, workload, directory, ENVIRONMENT)
    if not host or guest != host:
        raise RuntimeError(f"the guest's output is {guest[-500:]!r}, and the host's {host[-500:]!r}")
    shutil.rmtree(directory)
    elsewhere = [str(Path(__file__).with_name("foreign-host"))] if options.foreign else []
    replay = subprocess.run(
        [*elsewhere, *tracefan, "replay", recording],
        check=False,
        capture_output=True,
        text=True,
        timeout=TIMEOUT_SECONDS,
    )
    if replay.returncode != 0:
        raise RuntimeError(replay.stderr)
    replayed = json.loads(summary.read_text())
    print(
        f"{name:8} {recorded['engine']}: {replayed['verified']} of {recorded['intervals']} intervals verified, "
        f"{replayed['sparse_misses']} sparse misses, {replayed['instructions']:,} instructions, "
        f"recorded in {recorded['workload_seconds']:.1f} s, replayed in {replayed['replay_seconds']:.1f} s",
        flush=True,
    )
    if replayed["verified"] != recorded["intervals"] or replayed["sparse_misses"]:
        raise RuntimeError("not every interval was verified without a miss")
    return int(replayed["verified"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="WORKLOAD", help=f"of {', '.join(WORKLOADS)}; default: all but java"
    )
    parser.add_argument("--short", action="store_true", help="small inputs, and no least number of intervals")
    parser.add_argument("--tracefan", type=os.path.abspath, default="target/release/tracefan", metavar="FILE")
    parser.add_argument("--foreign", action="store_true", help="replay on an emulated Haswell; needs qemu-user")
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--cpus", default="1")
    parser.add_argument("--interval", default="20ms")
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"no such workload: {', '.join(sorted(unknown))}")
    names = options.names or DEFAULT
    # A fast host or a slow disk gives fewer intervals in a round.
    least = 1 if options.short or options.names else MIN_INTERVALS
    intervals, passes, failures = 0, 0, 0
    while intervals < least and failures == 0:
        for name in names:
            root = Path(tempfile.mkdtemp(prefix=f"soak-{name}-"))
            try:
                intervals += soak(name, root, options)
                passes += 1
                shutil.rmtree(root)
            except (RuntimeError, OSError, subprocess.SubprocessError) as error:
                print(f"{name:8} FAILED, see {root}: {error}", flush=True)
                failures += 1
    print(f"{intervals} intervals verified")
    print(f"{passes} passed, {failures} failed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
