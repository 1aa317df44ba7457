//! Each format, read back by the rules of the tool that reads it.

use crate::{
    harness::{Scratch, engines, leave_early},
    recordings::{ITERATIONS, ONLY_VARIED, ROUNDS, hex, read_lackey, recorded, varied},
};
use serde_json::Value;
use std::{
    collections::{BTreeMap, HashSet},
    fs,
};

#[test]
fn lackey_equals_valgrind() {
    for engine in engines() {
        let (scratch, _) = recorded("varied", &format!("--engine {engine}"));
        scratch.on_host(&[
            "valgrind",
            "--tool=lackey",
            "--trace-mem=yes",
            "--log-file=log",
            "./varied",
        ]);
        let log = fs::read_to_string(scratch.path("log")).unwrap();
        let ours = scratch.export_text(&format!("lackey {ONLY_VARIED}"));
        let mut ours = ours.lines();
        for (number, theirs) in log
            .lines()
            .filter(|line| !line.starts_with("=="))
            .enumerate()
        {
            assert_eq!(ours.next(), Some(theirs), "{engine}: line {number}");
        }
        assert_eq!(ours.next(), None, "{engine}");
        let sets = scratch.analyse(&format!("--analysis working-sets {ONLY_VARIED}"));
        let busy = sets["working_sets"]["intervals"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["total"] != 0);
        assert!(
            busy.count() >= 3,
            "{engine}: the program must span several intervals"
        );
    }
}

#[test]
fn dinero_has_every_fetch_and_access_with_hex_sizes() {
    let scratch = varied();
    let text = scratch.export_text(&format!("dinero {ONLY_VARIED}"));
    let mut counts = BTreeMap::new();
    for line in text.split_terminator('\n') {
        let [kind @ ("i" | "r" | "w"), address, size] = line.split(' ').collect::<Vec<_>>()[..]
        else {
            panic!("{line}")
        };
        *counts.entry((kind, hex(address), hex(size))).or_insert(0) += 1;
    }
    for access in [
        ("w", 0x2000_0040, 16),
        ("r", 0x2000_0001, 1),
        ("w", 0x2000_0001, 1),
        ("i", 0x1000_108d, 7),
    ] {
        assert_eq!(counts.get(&access), Some(&ITERATIONS), "{access:x?}");
    }
}

struct Record {
    ip: u64,
    kind: &'static str,
    taken: bool,
    stores: Vec<u64>,
    loads: Vec<u64>,
}

fn read_champsim(bytes: &[u8]) -> Vec<Record> {
    assert_eq!(bytes.len() % 64, 0);
    let words = |bytes: &[u8]| -> Vec<u64> {
        bytes
            .as_chunks()
            .0
            .iter()
            .map(|&word| u64::from_le_bytes(word))
            .filter(|&word| word != 0)
            .collect()
    };
    let records = bytes.chunks(64).map(|record| {
        let written = &record[10..12];
        let read = &record[12..16];
        let [sp, flags, ip] = [6, 25, 26].map(|register| read.contains(&register));
        let other = read
            .iter()
            .any(|register| ![0, 6, 25, 26].contains(register));
        let kind = match (written.contains(&26), written.contains(&6)) {
            (false, _) => "none",
            _ if !sp && !flags && !other => "jump",
            _ if !sp && !flags && !ip => "indirect jump",
            (_, false) if !sp && ip => "conditional",
            (_, true) if sp && ip && !flags => ["call", "indirect call"][usize::from(other)],
            (_, true) if sp && !ip => "return",
            _ => panic!("a branch of no kind: {record:x?}"),
        };
        assert_eq!(record[8] != 0, kind != "none");
        let stores = words(&record[16..32]);
        let loads = words(&record[32..]);
        Record {
            ip: words(&record[..8])[0],
            kind,
            taken: record[9] != 0,
            stores,
            loads,
        }
    });
    records.collect()
}

#[test]
fn champsim_tells_every_kind_of_branch() {
    let records = read_champsim(&varied().export(&format!("champsim {ONLY_VARIED}")));
    let mut branches = BTreeMap::new();
    for record in records.iter().filter(|record| record.kind != "none") {
        *branches.entry((record.kind, record.taken)).or_insert(0) += 1;
    }
    let expected = [
        (("jump", true), ITERATIONS),
        (("indirect jump", true), ITERATIONS),
        (("conditional", true), ITERATIONS - 1),
        (("conditional", false), ROUNDS + 1),
        (("call", true), ITERATIONS + ROUNDS),
        (("indirect call", true), ITERATIONS),
        (("return", true), 2 * ITERATIONS + ROUNDS),
    ];
    assert_eq!(branches, expected.into());
}

#[test]
fn champsim_has_the_accesses_of_the_whole_system() {
    let scratch = varied();
    let records = read_champsim(&scratch.export("champsim"));
    assert!(records.iter().filter(|record| record.ip >> 63 == 1).count() > 100_000);
    let copies = records
        .iter()
        .filter(|record| record.loads == [0x2000_8010] && record.stores == [0x200a_0008]);
    assert_eq!(
        copies.count() as u64,
        ROUNDS,
        "each iteration of a string instruction is a record"
    );
}

#[test]
fn the_dram_formats_have_what_passes_the_last_cache() {
    let scratch = varied();
    let caches = "--cache l2=64K:4,l3=none";
    let timed = scratch.export_text(&format!("dramsim3 {caches}"));
    let untimed = scratch.export_text(&format!("ramulator {caches}"));
    assert!(untimed.ends_with('\n') && timed.lines().count() == untimed.lines().count());
    let mut reads = HashSet::new();
    let mut writes = 0;
    let mut now = 0;
    for (timed, untimed) in timed.lines().zip(untimed.lines()) {
        let [address, kind @ ("READ" | "WRITE"), cycle] = timed.split(' ').collect::<Vec<_>>()[..]
        else {
            panic!("{timed}")
        };
        assert_eq!(untimed, format!("{address} {}", &kind[..1]));
        let address = hex(address.strip_prefix("0x").unwrap());
        let cycle = cycle.parse::<u64>().unwrap();
        assert!(
            address.is_multiple_of(64)
                && address >> 32 == 0
                && cycle >= std::mem::replace(&mut now, cycle)
        );
        if kind == "READ" {
            reads.insert(address);
        }
        assert!(
            reads.contains(&address),
            "a line is read before it is written back"
        );
        writes += u64::from(kind == "WRITE");
    }
    let last = &scratch.analyse(&format!("--analysis cache {caches}"))["cache"]["l2"];
    assert!(
        writes > 1000
            && last["write_backs"] == writes
            && last["misses"] == timed.lines().count() as u64 - writes
    );
}

#[test]
fn simpoint_counts_the_same_blocks_in_every_slice() {
    let scratch = varied();
    let ran = scratch
        .run(&format!(
            "export rec --format simpoint --slice 10k {ONLY_VARIED}"
        ))
        .succeeded();
    let mut blocks = BTreeMap::new();
    let mut slices = Vec::new();
    for line in ran.text().split_terminator('\n') {
        slices.push(0);
        for entry in line.strip_prefix('T').unwrap().split(' ') {
            let ["", id, count] = entry.split(':').collect::<Vec<_>>()[..] else {
                panic!("{line}")
            };
            let count: u64 = count.parse().unwrap();
            *blocks.entry(id.parse::<usize>().unwrap()).or_insert(0) += count;
            *slices.last_mut().unwrap() += count;
        }
    }
    let total = ran.number("instructions") as u64;
    assert_eq!(
        slices,
        [vec![10_000; total as usize / 10_000], vec![total % 10_000]].concat()
    );
    assert!(
        blocks.keys().copied().eq(1..=blocks.len()) && blocks.len() < 20,
        "{blocks:?}"
    );
    for length in [8, 6] {
        assert!(
            blocks.values().any(|&count| count == length * ITERATIONS),
            "{blocks:?}"
        );
    }
}

#[test]
fn perfetto_slices_nest_and_cover_every_instruction() {
    let (scratch, _) = recorded("tasks", "");
    let ran = scratch.run("export rec --format perfetto").succeeded();
    let file: Value = serde_json::from_slice(&ran.stdout).unwrap();
    let events = file["traceEvents"].as_array().unwrap();
    let nanoseconds = |value: &Value| (value.as_f64().unwrap() * 1e3).round() as u64;
    let slices = |category: &str| -> Vec<_> {
        let slices = events
            .iter()
            .filter(|event| event["ph"] == "X" && event["cat"] == category);
        slices
            .map(|it| {
                (
                    nanoseconds(&it["ts"]),
                    nanoseconds(&it["ts"]) + nanoseconds(&it["dur"]),
                    it,
                )
            })
            .collect()
    };
    let tasks = slices("task");
    let modes = slices("mode");
    for slices in [&tasks, &modes] {
        let end = slices.iter().fold(0, |now, &(start, end, _)| {
            if start == now {
                end
            } else {
                panic!("a gap at {now}")
            }
        });
        assert_eq!(ran.json["instructions"], end);
    }
    for (_, end, mode) in modes {
        let (start, _, task) = tasks[tasks.partition_point(|&(_, task_end, _)| task_end < end)];
        assert!(
            start <= nanoseconds(&mode["ts"])
                && task["tid"] == mode["tid"]
                && task["pid"] == mode["pid"]
        );
    }
    assert!(
        events
            .iter()
            .any(|event| event["name"] == "thread_name" && event["args"]["name"] == "worker")
    );
}

#[test]
fn text_shows_the_task_the_disassembly_and_the_accesses() {
    let text = varied().export_text(&format!("text {ONLY_VARIED} --instructions 13..14"));
    let lines: Vec<_> = text.lines().map(str::trim).collect();
    assert!(
        lines.len() == 3 && lines[0].starts_with("# process ") && lines[0].ends_with("\"varied\""),
        "{text}"
    );
    assert_eq!(lines[1], "13 u 0000000010001041  call 0x1000108d");
    assert!(
        lines[2].starts_with("write 8 at 0x200ffff8, physical 0x"),
        "{text}"
    );
}

#[test]
fn duckdb_reads_the_parquet_rows_in_order() {
    let scratch = varied();
    scratch.export("parquet --output trace.parquet");
    let query = "COPY (SELECT kind, address, physical, size FROM 'trace.parquet' \
        WHERE kind = 'write' OR kernel != (ip >= 9223372036854775808) AND ip != 0) TO 'rows' (HEADER false)";
    scratch.on_host(&[
        "python3",
        "-c",
        "import duckdb, sys; duckdb.execute(sys.argv[1])",
        query,
    ]);
    let [virtual_lines, physical_lines] =
        ["", "--physical"].map(|how| read_lackey(&scratch.export_text(&format!("lackey {how}"))));
    let stores = virtual_lines
        .iter()
        .zip(physical_lines)
        .filter(|((kind, ..), _)| *kind == 'S');
    let expected: String = stores
        .map(|((_, address, size), (_, physical, _))| {
            format!("write,{address},{physical},{size}\n")
        })
        .collect();
    assert!(
        virtual_lines.len() > 1 << 20,
        "there must be several groups of rows"
    );
    assert!(fs::read_to_string(scratch.path("rows")).unwrap() == expected);
}

#[test]
fn the_python_example_finds_the_most_written_page() {
    let scratch = varied();
    scratch.export(&format!("parquet {ONLY_VARIED} --output trace.parquet"));
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/hot_pages.py");
    let printed =
        String::from_utf8(scratch.on_host(&["python3", example, "trace.parquet"])).unwrap();
    assert!(
        printed
            .lines()
            .next()
            .unwrap()
            .ends_with(" 0x20000000 'varied'"),
        "{printed}"
    );
}

#[test]
fn an_output_is_compressed_by_its_ending_alike_with_any_number_of_jobs() {
    let scratch = varied();
    for (format, tool, name) in [
        ("champsim", "xz", "out.xz"),
        ("lackey", "gzip", "out.gz"),
        ("dinero", "zstd", "out.zst"),
        ("perfetto", "gzip", "out.gz"),
    ] {
        let [one, three] = [1, 3].map(|jobs| {
            scratch.export(&format!("{format} --jobs {jobs} --output {name}"));
            fs::read(scratch.path(name)).unwrap()
        });
        let plain = scratch.export(format);
        assert!(one == three && one.len() * 3 < plain.len(), "{format}");
        assert!(scratch.on_host(&[tool, "-dc", name]) == plain, "{format}");
    }
    scratch
        .run("export rec --format parquet --output out.gz")
        .failed(1, &["out.gz", "compresses its own"]);
}

#[test]
fn records_are_what_each_reader_counts() {
    let scratch = varied();
    let export = |format: &str| {
        scratch
            .run(&format!("export rec --format {format}"))
            .succeeded()
    };
    let ran = export("champsim");
    assert_eq!(ran.json["records"], ran.stdout.len() / 64);
    assert!(ran.number("records") > ran.number("instructions"));
    for format in ["lackey", "dramsim3", "simpoint --slice 100k"] {
        let ran = export(format);
        assert_eq!(ran.json["records"], ran.text().lines().count(), "{format}");
    }
    let ran = export("perfetto");
    let file: Value = serde_json::from_slice(&ran.stdout).unwrap();
    assert_eq!(
        ran.json["records"],
        file["traceEvents"].as_array().unwrap().len()
    );
    let ran = export("parquet --output table");
    let query = "import duckdb; print(duckdb.execute(\"SELECT count(*) FROM read_parquet('table')\").fetchone()[0])";
    let rows = scratch.on_host(&["python3", "-c", query]);
    assert_eq!(rows, format!("{}\n", ran.json["records"]).into_bytes());
}

fn forget_trace(scratch: &Scratch) {
    fs::remove_dir_all(scratch.path("rec/trace")).unwrap();
}

#[test]
fn a_replay_exports_what_the_stored_trace_does() {
    let (scratch, _) = recorded("tasks", "");
    let formats = [
        "dinero",
        "perfetto",
        "text --only user --process tasks --instructions 1k..",
    ];
    let stored = formats.map(|format| scratch.export(format));
    forget_trace(&scratch);
    for (format, stored) in formats.into_iter().zip(stored) {
        for jobs in [1, 3] {
            assert!(
                scratch.export(&format!("{format} --jobs {jobs}")) == stored,
                "{format} with {jobs} jobs"
            );
        }
    }
}

#[test]
fn a_closed_pipe_ends_an_export_quietly() {
    let scratch = varied();
    for stored in [true, false] {
        for format in ["text", "parquet"] {
            let mut command = scratch.command(&format!("export rec --format {format}"));
            let output = leave_early(&mut command);
            assert!(
                output.status.success() && output.stderr.is_empty(),
                "{format} {stored}: {output:?}"
            );
        }
        if stored {
            forget_trace(&scratch);
        }
    }
}

#[test]
fn an_interval_that_fails_ends_the_export_and_leaves_the_old_file() {
    let scratch = varied();
    forget_trace(&scratch);
    scratch.write("rec/intervals/00000001", "damaged");
    scratch.write("out", "old");
    scratch
        .run("export rec --format dinero --output out")
        .failed(1, &["interval 1", "damaged"]);
    assert_eq!(fs::read(scratch.path("out")).unwrap(), b"old");
    let partial = scratch
        .run("export rec --format dinero")
        .failed(1, &["interval 1"]);
    assert!(partial.stdout == scratch.export("dinero --intervals ..1"));
}

#[test]
fn an_output_that_cannot_be_written_is_explained() {
    let scratch = varied();
    for (output, cause) in [
        ("rec/pages", "part of a recording"),
        ("rec/trace/00000000", "part of a recording"),
        ("missing/out", "does not exist"),
        ("rec", "directory"),
        ("/dev/full", "No space"),
        ("out.bz2", "use a pipe"),
    ] {
        scratch
            .run(&format!("export rec --format champsim --output {output}"))
            .failed(1, &[output, cause]);
    }
}
