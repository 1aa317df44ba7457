"""Times gdb on a long recording, beside a plain replay of it with the same number of jobs."""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path

STEPS_BACK = 200
CRASHED = 139


def timed(command: str) -> str:
    """A line for gdb that runs `command`, and prints how long it took."""
    return (
        f"python import time; start = time.monotonic(); gdb.execute({command!r}); "
        "print('seconds', time.monotonic() - start)"
    )


def gdb(binary: str, directory: Path, lines: list[str], expected: str) -> list[float]:
    """The times that `lines` print. The transcript must have `expected`."""
    arguments = [word for line in lines for word in ("-ex", line)]
    command = [binary, "debug", "rec", "--", "-batch", "-nx", *arguments]
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=False)
    if done.returncode != 0 or expected not in done.stdout:
        raise SystemExit(done.stdout + done.stderr)
    return [float(line.split()[1]) for line in done.stdout.splitlines() if line.startswith("seconds ")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--seconds", type=int, default=30, help="the length of the recording")
    parser.add_argument("--quick", action="store_true", help="leave out the search that must replay everything")
    options = parser.parse_args()
    binary = str(options.binary.resolve())

    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        source = Path(__file__).with_name("late_crash.c").resolve()
        subprocess.run(["cc", "-g", "-O2", source, "-o", "late_crash"], cwd=directory, check=True)
        record = [binary, "record", "--engine=kvm", "--out=rec", "--", "./late_crash", str(options.seconds)]
        if subprocess.run(record, cwd=directory, check=False).returncode != CRASHED:
            raise SystemExit("the program did not run to its crash")
        subprocess.run([binary, "--json=summary.json", "replay", "rec"], cwd=directory, check=True)
        summary = json.loads((directory / "summary.json").read_text())
        replay = summary["replay_seconds"]

        def row(what: str, seconds: float) -> None:
            print(f"| {what} | {seconds:.3f} s | {seconds / replay:.3f} |", flush=True)

        print("| | Time | Of a plain replay |\n|---|---|---|")
        row(f"a plain replay of {summary['intervals']} intervals with {summary['jobs']} jobs", replay)
        start = time.monotonic()
        gdb(binary, directory, [], "_start")
        row("the first prompt, with gdb's own start and exit", time.monotonic() - start)

        to_crash, *steps = gdb(
            binary, directory, [timed("continue"), *[timed("reverse-stepi")] * STEPS_BACK], "SIGSEGV"
        )
        row("`continue` to the crash", to_crash)
        row(f"the slowest of {STEPS_BACK} `reverse-stepi` from there", max(steps))

        searches = [
            ("on a page that is then left alone", "alone", "off"),
            ("on a page that is read all along", "beside_the_size", "off"),
            ("on a page that is written all along, with `skip-unchanged`", "beside_the_counter", "on"),
            ("on that page, without it", "beside_the_counter", "off"),
        ]
        for where, member, skips in searches[: -1 if options.quick else None]:
            lines = ["continue", f"monitor skip-unchanged {skips}", f"watch -l state.{member}"]
            (seconds,) = gdb(binary, directory, [*lines, timed("reverse-continue")], "New value = (long *) 0x0")
            row(f"`reverse-continue` to the first write, {where}", seconds)


if __name__ == "__main__":
    main()
