//! What the filters let through.

use crate::{
    harness::Scratch,
    recordings::{ONLY_VARIED, read_lackey, recorded, varied},
};
use tracefan_replay::{Event, Privilege, Trace};

#[test]
fn user_and_kernel_mode_share_the_instructions_between_them() {
    let scratch = varied();
    let fetches = |filter| {
        let lines = read_lackey(&scratch.export_text(&format!("lackey {filter}"))).into_iter();
        lines
            .filter(|&(kind, ..)| kind == 'I')
            .map(|(_, address, _)| address)
            .collect::<Vec<_>>()
    };
    let (user, kernel): (Vec<_>, Vec<_>) = fetches("")
        .into_iter()
        .partition(|address| address >> 63 == 0);
    assert!(fetches("--only user") == user && fetches("--only kernel") == kernel);
}

#[test]
fn ranges_cut_the_export_into_parts_that_join_up() {
    let scratch = varied();
    let whole = scratch.export("dinero");
    let instructions =
        ["..1", "1..54321", "54321..0.7M", "700k.."].map(|it| format!("--instructions {it}"));
    let intervals = ["..1", "1.."].map(|it| format!("--intervals {it}"));
    for parts in [&instructions[..], &intervals] {
        let joined: Vec<_> = parts
            .iter()
            .flat_map(|part| scratch.export(&format!("dinero {part}")))
            .collect();
        assert!(joined == whole, "{parts:?}");
    }
    let ran = scratch
        .run("export rec --format text --instructions 1k..3k")
        .succeeded();
    assert_eq!(ran.json["instructions"], 2000);
}

#[test]
fn a_filter_while_tracing_stores_only_what_passes() {
    let (scratch, _) = recorded("varied", ONLY_VARIED);
    let mut stored = 0;
    let read = Trace::open(scratch.path("rec")).unwrap().for_each(|event| {
        if let Event::Instruction(instruction) = event {
            assert!(
                instruction.privilege == Privilege::User && instruction.address >> 16 == 0x1000
            );
            stored += 1;
        }
    });
    read.unwrap();
    assert_eq!(
        scratch.analyse(&format!("--analysis mix {ONLY_VARIED}"))["mix"]["instructions"],
        stored
    );
}

#[test]
fn an_export_replays_what_a_filtered_trace_lacks() {
    let (scratch, _) = recorded("varied", "--only user");
    let export = |filter| {
        scratch
            .run(&format!("export rec --format perfetto {filter}"))
            .succeeded()
            .json
    };
    assert_eq!(export(ONLY_VARIED)["replayed"], false);
    assert_eq!(
        export("")["instructions"],
        scratch.analyse("")["instructions"]
    );
}

#[test]
fn a_range_of_instructions_while_tracing_stores_what_an_export_of_it_gives() {
    let scratch = varied();
    // Among so many starts and ends, some lie within a block.
    for (filter, range, count) in [
        ("", "54321..700001", 645680),
        (ONLY_VARIED, "30003..30005", 2),
        ("--only kernel --values", "7..9999", 9992),
    ] {
        let options = format!("{filter} --instructions {range}");
        let export = || {
            scratch
                .run(&format!("export rec --format text {options}"))
                .succeeded()
        };
        let expected = export();
        std::fs::remove_dir_all(scratch.path("rec/trace")).unwrap();
        let results = scratch.analyse(&format!("--analysis trace --analysis mix {options}"));
        assert_eq!(results["mix"]["instructions"], count);
        let stored = export();
        assert!(
            stored.json["replayed"] == false && stored.text() == expected.text(),
            "{options}"
        );
    }
    let wider = scratch
        .run("export rec --format text --only kernel --instructions 7..10k")
        .succeeded();
    assert_eq!(
        (&wider.json["replayed"], wider.number("instructions")),
        (&true.into(), 9993.0)
    );
    scratch
        .run("replay rec --analysis mix --instructions 9G..")
        .failed(1, &["--instructions", "only"]);
}

#[test]
fn run_takes_a_range_of_instructions() {
    let scratch = Scratch::new();
    scratch.workload("varied");
    scratch
        .run(&format!(
            "run --out rec {ONLY_VARIED} --instructions 5.. -- ./varied"
        ))
        .succeeded();
    let all = scratch.analyse(&format!("--analysis mix {ONLY_VARIED}"))["mix"]["instructions"]
        .as_u64()
        .unwrap();
    let stored = scratch
        .run(&format!(
            "export rec --format perfetto {ONLY_VARIED} --instructions 5.."
        ))
        .succeeded();
    assert_eq!(
        (&stored.json["replayed"], &stored.json["instructions"]),
        (&false.into(), &(all - 5).into())
    );
}

#[test]
fn a_process_is_found_by_a_name_that_the_kernel_cuts_short() {
    let scratch = Scratch::new();
    let name = "a-program-with-a-long-name";
    scratch.write_program(name, tracefan_guest_images::workload("varied").unwrap());
    scratch
        .run(&format!("record --out rec -- ./{name}"))
        .succeeded();
    assert_eq!(
        scratch.export_text(&format!(
            "lackey --only user --process {name} --instructions ..1"
        )),
        "I  10001000,5\n"
    );
}

#[test]
fn a_process_that_never_ran_is_an_error() {
    varied()
        .run("export rec --format lackey --process nobody")
        .failed(1, &["no instruction", "nobody"]);
}

#[test]
fn several_ranges_give_what_each_gives_alone() {
    let scratch = varied();
    let alone = |range| scratch.export(&format!("dinero --instructions {range}"));
    let expected = ["5..20", "54321..60000", "700k..701k"].map(alone).concat();
    let ranges = ["700k..701k", "5..10", "54321..60000", "7..20"];
    let flags = ranges.map(|it| format!("--instructions {it}")).join(" ");
    for is_replayed in [false, true] {
        let ran = scratch
            .run(&format!("export rec --format dinero {flags}"))
            .succeeded();
        assert!(ran.stdout == expected && ran.json["replayed"] == is_replayed);
        assert_eq!(ran.json["instructions"], 15 + 5679 + 1000);
        let _ = std::fs::remove_dir_all(scratch.path("rec/trace"));
    }
}

#[test]
fn a_late_range_needs_the_first_interval_only_once() {
    let (scratch, _) = recorded("varied", "--analysis none");
    let total = scratch.analyse("")["instructions"].as_u64().unwrap();
    let range = format!("--instructions {}..{total}", total - 1000);
    let expected = scratch.export(&format!("text {range}"));
    crate::resuming::flip_a_byte(&scratch.path("rec/intervals/00000000"));
    assert!(scratch.export(&format!("text {range}")) == expected);
    let results = scratch.analyse(&format!("--analysis mix {range}"));
    assert_eq!(results["mix"]["instructions"], 1000);

    std::fs::remove_dir_all(scratch.path("rec/results")).unwrap();
    scratch
        .run(&format!("export rec --format text {range}"))
        .failed(1, &["cannot be counted past interval 0"]);
}

#[test]
fn a_range_past_the_end_says_how_many_there_are() {
    let scratch = varied();
    let total = scratch.analyse(&format!("--analysis mix {ONLY_VARIED}"))["mix"]["instructions"]
        .as_u64()
        .unwrap();
    let only = format!(
        "only {}",
        tracefan_text::words::counted(total, "instruction")
    );
    let export = "export rec --format dinero --output out";
    for command in [export, "replay rec --analysis mix", export] {
        let run = |range| scratch.run(&format!("{command} {ONLY_VARIED} --instructions {range}"));
        run(format!("{total}..")).failed(1, &["--instructions starts at", &only]);
        assert!(run("5..9G".into()).succeeded().stderr.contains(&only));
        for range in [format!("5..{total}"), "5..".into()] {
            assert!(!run(range).succeeded().stderr.contains("warning"));
        }
        let _ = std::fs::remove_dir_all(scratch.path("rec/trace"));
    }
}
