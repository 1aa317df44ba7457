//! Data values in traces and exports.

use crate::recordings::{ONLY_VARIED, recorded, varied};
use std::collections::HashMap;
use tracefan_replay::{Event, Trace};

/// Where the workload keeps its data, which only it writes.
const DATA: std::ops::Range<u64> = 0x2000_0000..0x2100_0000;

#[test]
fn each_read_gives_what_was_last_written() {
    let (scratch, _) = recorded("varied", &format!("--values {ONLY_VARIED}"));
    let mut memory = HashMap::new();
    let mut open = None;
    let mut checked = 0;
    let read = Trace::open(scratch.path("rec"))
        .unwrap()
        .for_each(|event| match event {
            Event::Values { read, written, .. } => {
                let access: tracefan_replay::Access = open.take().expect("values follow an access");
                let sizes = [access.kind.reads(), access.kind.writes()]
                    .map(|has| usize::from(has) * access.size as usize);
                assert_eq!([read.len(), written.len()], sizes);
                for (address, &byte) in (access.address..)
                    .zip(read)
                    .filter(|(address, _)| DATA.contains(address))
                {
                    let last = *memory.entry(address).or_insert(byte);
                    assert_eq!(byte, last, "at {address:#x}");
                    checked += u64::from(byte != 0);
                }
                memory.extend((access.address..).zip(written.iter().copied()));
            }
            _ => {
                assert_eq!(open, None, "an access has no values");
                open = if let Event::Access(access) = event {
                    Some(access)
                } else {
                    None
                };
            }
        });
    read.unwrap();
    assert!(
        checked > 1000,
        "only {checked} bytes other than zero were read"
    );
}

#[test]
fn values_are_the_same_stored_or_replayed_and_change_nothing_else() {
    let scratch = varied();
    let export = "export rec --format text --instructions 200k..230k";
    let plain = scratch.run(export).succeeded();
    let replayed = scratch.run(&format!("{export} --values")).succeeded();
    scratch.analyse("--analysis trace --values");
    let stored = scratch.run(&format!("{export} --values")).succeeded();
    assert_eq!(
        (&replayed.json["replayed"], &stored.json["replayed"]),
        (&true.into(), &false.into())
    );
    assert!(stored.text() == replayed.text() && stored.text().contains(", value 0x"));
    assert!(
        stored
            .text()
            .lines()
            .map(|line| line.split(", value").next().unwrap())
            .eq(plain.text().lines())
    );
    assert!(scratch.run(export).succeeded().text() == plain.text());
}

#[test]
fn parquet_has_the_values_of_the_text() {
    let scratch = varied();
    let options = "--values --instructions ..20k";
    scratch.export(&format!("parquet {options} --output table"));
    let query = "import duckdb
for value, read, written in duckdb.sql('''select value, read, written from read_parquet('table')
        where kind != 'fetch' ''').fetchall():
    assert value == int.from_bytes((written or read)[:8], 'little')
    print(' to '.join('0x' + part[::-1].hex() for part in (read, written) if part))";
    let table = scratch.on_host(&["python3", "-c", query]);
    let text = scratch.export_text(&format!("text {options}"));
    let values = text
        .lines()
        .filter_map(|line| Some(line.split_once(", value ")?.1));
    assert!(table.len() > 10_000 && values.eq(str::from_utf8(&table).unwrap().lines()));
}

#[test]
fn values_that_would_go_nowhere_are_an_error() {
    let scratch = varied();
    scratch
        .run("export rec --format lackey --values")
        .failed(1, &["--values", "parquet"]);
    scratch
        .run("replay rec --analysis mix --values")
        .failed(1, &["--values", "trace"]);
}
