//! Exports the stored recordings of `guest-images/workloads/tiny_kernel.S`, which needs neither KVM nor Linux.

use parquet::file::reader::{FileReader, SerializedFileReader};
use std::{fs, io, ops::Range, path::Path};
use tracefan_export::{Export, Exported, Format, Target};
use tracefan_job::{Cursor, Event, Filter, Privilege, Replayer, Selection, Trace};
use tracefan_stream::Request;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures");
/// It reaches beyond the first interval.
const ACROSS_A_BORDER: Range<u64> = 10..40_000;

fn stored(version: &str) -> Trace {
    Trace::open(Path::new(FIXTURES).join(version)).unwrap()
}

fn copy_without_trace(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap() {
        let name = entry.unwrap().file_name();
        if from.join(&name).is_file() {
            fs::copy(from.join(&name), to.join(&name)).unwrap();
        } else if name != "trace" {
            copy_without_trace(&from.join(&name), &to.join(&name));
        }
    }
}

fn export_to(
    output: impl io::Write + Send,
    trace: &Trace,
    format: Format,
    filter: Filter,
    instructions: Range<u64>,
) -> Exported {
    let export = Export {
        format,
        compression: None,
        request: Request {
            selection: Selection::new(filter, trace.recording().range().unwrap()),
            instructions: Vec::new(),
            symbols: false,
            counts: None,
            is_resumable: false,
        },
    };
    let target = Target {
        instructions: vec![instructions],
        output: Box::new(output),
    };
    let mut replayer = Replayer::new(trace.recording(), &|_| {});
    replayer.jobs = Some(1);
    export.run(trace, vec![target], &replayer).unwrap()
}

fn text(trace: &Trace, format: Format, filter: Filter, instructions: Range<u64>) -> String {
    let mut output = Vec::new();
    export_to(&mut output, trace, format, filter, instructions);
    String::from_utf8(output).unwrap()
}

#[test]
fn a_replay_exports_the_same_bytes_as_the_stored_trace() {
    for version in ["version-1", "version-2"] {
        let copy = tempfile::tempdir().unwrap();
        copy_without_trace(&Path::new(FIXTURES).join(version), copy.path());
        let sources = [stored(version), Trace::open(copy.path()).unwrap()];
        for format in [Format::Text, Format::ChampSim] {
            let [from_trace, from_replay] = sources.each_ref().map(|trace| {
                let mut output = Vec::new();
                let all = Filter::default();
                let exported = export_to(&mut output, trace, format, all, ACROSS_A_BORDER);
                assert_eq!(exported.instructions, 39_990);
                (exported.stored, output)
            });
            assert!(from_trace.0 && !from_replay.0);
            assert!(from_trace.1 == from_replay.1, "{version}");
        }
    }
}

/// The `parquet` crate reads the rows, and the trace that the first release stored says what they must be.
#[test]
fn parquet_has_a_row_for_each_fetch_and_access_of_the_trace() {
    let mut expected = Vec::new();
    let (mut next, mut number, mut ip, mut is_kernel) = (0, 0, 0, true);
    let note = |event: Event| {
        let (kind, address, physical, size) = match event {
            Event::Instruction(it) | Event::PartialInstruction(it) => {
                (number, ip, is_kernel) = (next, it.address, it.privilege == Privilege::Kernel);
                if matches!(event, Event::PartialInstruction(_)) {
                    return;
                }
                next += 1;
                ("fetch".into(), it.address, it.physical, it.bytes.len())
            }
            Event::Access(it) => (
                format!("{:?}", it.kind).to_lowercase(),
                it.address,
                it.physical,
                it.size.into(),
            ),
            Event::Interrupt { .. } => return (number, ip, is_kernel) = (next, 0, true),
            _ => return,
        };
        if number < 200_000 {
            expected.push(format!(
                "{number} {is_kernel} {ip} {kind:?} {address} {physical} {size}"
            ));
        }
    };
    stored("version-1").for_each(note).unwrap();

    let copy = tempfile::tempdir().unwrap();
    copy_without_trace(&Path::new(FIXTURES).join("version-1"), copy.path());
    let trace = Trace::open(copy.path()).unwrap();
    for values in [false, true] {
        let filter = Filter {
            values,
            ..Filter::default()
        };
        let mut output = Vec::new();
        export_to(&mut output, &trace, Format::Parquet, filter, 0..200_000);
        let table = SerializedFileReader::new(bytes::Bytes::from(output)).unwrap();
        let rows = table.get_row_iter(None).unwrap().map(|row| {
            let fields = row.unwrap().into_columns();
            [0, 5, 6, 7, 8, 9, 10]
                .map(|it| fields[it].1.to_string())
                .join(" ")
        });
        assert!(rows.eq(expected.iter().cloned()), "values: {values}");
    }
}

#[test]
fn each_format_shows_the_guests_first_call() {
    let trace = stored("version-2");
    let call = |format| text(&trace, format, Filter::default(), 12..13);
    let lackey = call(Format::Lackey { physical: false });
    assert_eq!(lackey, "I  10001129,5\n S 10006ff8,8\n");
    let dinero = call(Format::Dinero { physical: false });
    assert_eq!(dinero, "i 10001129 5\nw 10006ff8 8\n");
    let words = call(Format::Text);
    assert_eq!(
        words.split_whitespace().collect::<Vec<_>>().join(" "),
        "12 k 0000000010001129 call 0x10001141 write 8 at 0x10006ff8, physical 0x10006ff8"
    );
}

#[test]
fn a_filter_numbers_only_what_passes() {
    let filter = Filter {
        only: Some(Privilege::User),
        ..Filter::default()
    };
    let first = text(&stored("version-2"), Format::Text, filter, 0..1);
    assert_eq!(first.trim(), "0 u 0000000010002000  mov ebx, 4");
}

#[test]
fn a_cursor_finds_each_line_by_its_number() {
    let trace = stored("version-2");
    let mut cursor = Cursor::new(trace.recording()).unwrap();
    let lines = text(&trace, Format::Text, Filter::default(), 0..400);
    let mut found = 0;
    for line in lines.lines().filter(|line| !line.ends_with("...")) {
        if let [number, "u" | "k", address, ..] = line.split_whitespace().collect::<Vec<_>>()[..] {
            assert!(cursor.seek_instruction(number.parse().unwrap()).unwrap());
            assert_eq!(format!("{:016x}", cursor.registers().rip), address);
            found += 1;
        }
    }
    assert_eq!(found, 400);
}

#[test]
fn a_reader_that_leaves_ends_the_export_without_an_error() {
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    let trace = stored("version-2");
    let exported = export_to(writer, &trace, Format::Text, Filter::default(), 0..u64::MAX);
    assert!(exported.cut_short && exported.instructions < 100_000);
}
