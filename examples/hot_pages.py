"""Prints the most written pages of a Parquet export: python3 hot_pages.py TRACE.parquet"""

import sys

import duckdb

QUERY = """
    SELECT process, address // 4096 * 4096 AS page, count(*) AS writes
    FROM read_parquet(?)
    WHERE kind IN ('write', 'modify')
    GROUP BY ALL
    ORDER BY writes DESC, page
    LIMIT 10
"""

if len(sys.argv) != 2:
    sys.exit(__doc__)
for process, page, writes in duckdb.execute(QUERY, [sys.argv[1]]).fetchall():
    print(f"{writes:12} {page:#18x} {process!r}")
