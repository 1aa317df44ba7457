"""The commands that are measured. A scale of 1 takes about a second on the host."""

import random
import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Workload:
    command: list[str]
    # What the command needs beyond its own program and libraries.
    files: list[Path] = field(default_factory=list)


def program(name: str) -> Path:
    found = shutil.which(name, path="/usr/bin:/bin")
    if found is None:
        raise SystemExit(f"the benchmarks need {name}")
    return Path(found)


def output(command: list[str], directory: Path | None = None) -> str:
    return subprocess.run(command, cwd=directory, check=True, text=True, stdout=subprocess.PIPE).stdout


def xz(directory: Path, scale: float) -> Workload:
    generator = random.Random(1)
    words = ["".join(generator.choices("etaoinshrdlucmfw", k=generator.randint(2, 9))) for _ in range(5000)]
    size = int(1_500_000 * scale)
    text = " ".join(generator.choices(words, [1 / rank for rank in range(1, 5001)], k=size // 4))
    path = directory / "text"
    path.write_text(text[:size])
    return Workload(["xz", "-6", "-T1", "-c", path.name], [path])


def sqlite3(_: Path, scale: float) -> Workload:
    passes = max(1, round(40 * scale))
    query = (
        "create table t as with recursive n(i) as (select 1 union all select i + 1 from n where i < 50000) "
        "select i, i * 7919 % 100003 as k, hex(i * 31) as s from n; create index tk on t(k); "
        f"with recursive p(n) as (select 1 union all select n + 1 from p where n < {passes}) "
        "select sum((select count(*) from t a join t b on a.k = b.k + n where a.s like '%3%')) from p"
    )
    return Workload(["sqlite3", ":memory:", "pragma temp_store = memory", query])


def perl(_: Path, scale: float) -> Workload:
    return Workload(["perl", "-e", f'$s += $_ % 7 for 1..{int(25_000_000 * scale)}; print "$s\\n"'])


def c_source(number: int) -> str:
    functions = [
        f"long f{number}_{index}(long *a, size_t n, char *s) {{ long t = {index};\n"
        f"  for (size_t i = 1; i < n; i++) switch (a[i] % {index + 5}) {{\n"
        f"    case 0: t += a[i - 1] * {number + 3}; break; case 1: t ^= strlen(s) << (i & 7); break;\n"
        f'    case 2: t += snprintf(s, n, "%ld", t); break;\n'
        f"    default: for (size_t j = 0; j < i; j++) t += a[j] / {index + 2}; }}\n"
        f"  return t; }}\n"
        for index in range(30)
    ]
    return "#include <stdio.h>\n#include <stdlib.h>\n#include <string.h>\n" + "".join(functions)


def gcc(directory: Path, scale: float) -> Workload:
    sources = [directory / f"unit{number}.c" for number in range(max(1, round(2 * scale)))]
    for number, source in enumerate(sources):
        source.write_text(c_source(number))
    makefile = directory / "Makefile"
    objects = " ".join(source.stem + ".o" for source in sources)
    makefile.write_text(f"all.o: {objects}\n\tld -r -o $@ $^\n%.o: %.c\n\tgcc -O2 -c $<\n")
    headers = [Path(word) for word in output(["gcc", "-O2", "-M", str(sources[0])]).split() if word.endswith(".h")]
    compiler = Path(output(["gcc", "-print-prog-name=cc1"]).strip())
    tools = [program(name) for name in ("gcc", "as", "ld", "sh")]
    return Workload(["make", "-sB"], [*sources, makefile, *headers, compiler, *tools])


ALL: dict[str, Callable[[Path, float], Workload]] = {"xz": xz, "sqlite3": sqlite3, "perl": perl, "gcc": gcc}


def memory(directory: Path, fill_mib: int, set_mib: int, seconds: float) -> Workload:
    output(["gcc", "-O2", "-o", str(directory / "memory"), str(Path(__file__).with_name("memory.c"))])
    return Workload(["./memory", str(fill_mib), str(set_mib), str(seconds)])


def parallel_xz(directory: Path, scale: float) -> Workload:
    files = xz(directory, scale).files
    return Workload(["xz", "-6", "-T4", "--block-size=1MiB", "-c", files[0].name], files)


def barriers(directory: Path, scale: float) -> Workload:
    """OpenMP starts a thread for each CPU."""
    source = Path(__file__).resolve().parents[2] / "tests/cases/cpus/barriers.c"
    output(["cc", "-O2", "-fopenmp", str(source), "-o", "barriers"], directory)
    return Workload(["./barriers", str(int(1_000_000 * scale))])


PARALLEL: dict[str, Callable[[Path, float], Workload]] = {"xz -T4": parallel_xz, "OpenMP, 1,000 barriers": barriers}
