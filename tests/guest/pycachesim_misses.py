"""Prints pycachesim's misses for a lackey trace, as JSON: pycachesim_misses.py caches|tlbs TRACE"""

import json
import sys
from pathlib import Path

from cachesim import Cache  # type: ignore[import-untyped]


def level(name: str, entries: int, ways: int, unit: int, below: Cache | None) -> Cache:
    return Cache(name, entries // ways, ways, unit, "LRU", load_from=below, store_to=below)


def main(kind: str, trace: str) -> None:
    if kind == "caches":
        l3 = level("l3", 3072, 12, 64, None)
        l2 = level("l2", 1024, 8, 64, l3)
        levels = [level("l1i", 64, 2, 64, l2), level("l1d", 128, 4, 64, l2), l2, l3]
    else:
        stlb = level("stlb", 64, 4, 4096, None)
        levels = [level("itlb", 8, 2, 4096, stlb), level("dtlb", 16, 4, 4096, stlb), stlb]
    for line in Path(trace).read_text().splitlines():
        start, length = line[3:].split(",")
        address, size = int(start, 16), int(length)
        first = levels[0 if line[0] == "I" else 1].backend
        # A store that hits does not make its line the most recent in pycachesim, so each is loaded first.
        first.load(address, length=size)
        if kind == "caches" and line[1] in "SM":
            first.store(address, length=size)
    print(json.dumps({cache.name: cache.backend.MISS_count for cache in levels}))


if __name__ == "__main__":
    main(*sys.argv[1:])
