"""Runs a workload under QEMU's emulator, on the same kernel, and times it without the boot."""

import os
import shutil
import subprocess
import time
from pathlib import Path

from workloads import Workload, output, program

HERE = Path(__file__).parent
# The guest's x86-64-v3, less what QEMU's emulator lacks.
CPU = "Haswell-noTSX,-pcid,-x2apic,-tsc-deadline,-invpcid"


def libraries(path: Path) -> list[Path]:
    if not os.access(path, os.X_OK):
        return []
    listing = subprocess.run(["ldd", str(path)], check=False, text=True, capture_output=True).stdout
    return [Path(word) for word in listing.split() if word.startswith("/")]


class Qemu:
    def __init__(self, kernel: str, directory: Path, workload: Workload) -> None:
        self.kernel = kernel
        self.directory = directory
        root = directory / "root"
        files = [program(workload.command[0]), *workload.files]
        for path in {*files, *(library for path in files for library in libraries(path))}:
            target = root / path.relative_to("/")
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, target)
        for name in ("proc", "dev", "tmp", directory.relative_to("/")):
            (root / name).mkdir(parents=True, exist_ok=True)
        (root / "command").write_text("".join(f"{word}\0" for word in [directory, *workload.command]))
        output(["gcc", "-O2", "-static", "-o", str(root / "init"), str(HERE / "qemu_init.c")])
        output(["sh", "-c", "find . | cpio --quiet -o -H newc > ../initramfs"], root)

    def seconds(self, *options: str) -> float:
        command = ["qemu-system-x86_64", "-accel", "tcg", "-cpu", CPU, "-m", "2G", "-nodefaults", "-display", "none"]
        command += ["-serial", "stdio", "-no-reboot", "-kernel", self.kernel, "-initrd", "initramfs"]
        command += ["-append", "console=ttyS0 quiet panic=-1 mitigations=off nokaslr cryptomgr.notests", *options]
        marks: dict[str, float] = {}
        with subprocess.Popen(command, cwd=self.directory, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as qemu:
            for line in qemu.stdout or []:
                marks[line.decode(errors="replace").strip()] = time.monotonic()
        if "BENCH-END 0" not in marks:
            raise SystemExit("the command failed under QEMU:\n" + "\n".join(marks))
        return marks["BENCH-END 0"] - marks["BENCH-START 0"]

    def record_seconds(self) -> float:
        return self.seconds("-icount", "shift=auto,rr=record,rrfile=qemu.rr")

    def trace(self) -> tuple[float, int, int]:
        """The seconds, the trace's bytes and its instructions."""
        plugin = self.directory / "trace.so"
        output(["gcc", "-O2", "-shared", "-fPIC", "-o", str(plugin), str(HERE / "qemu_trace.c"), "-lzstd"])
        seconds = self.seconds("-plugin", f"{plugin},out=qemu.trace")
        instructions = int((self.directory / "qemu.trace.count").read_text())
        return seconds, (self.directory / "qemu.trace").stat().st_size, instructions
