//! What an unfinished replay leaves behind, and what the next one makes of it.

use crate::{
    fixture::{copy_fixture, files_below},
    harness::{Ran, Scratch},
    recordings::recorded,
};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use std::{
    fs,
    os::unix::process::ExitStatusExt,
    path::Path,
    time::{Duration, Instant},
};
use tracefan_store::{Interval, Receipt, Recording, Results};

pub const ALL: &str = "--analysis mix --analysis profile --analysis syscalls --analysis cache --analysis working-sets";

#[track_caller]
pub fn assert_same_results(ran: &Ran, expected: &Ran) {
    for key in [
        "verified",
        "instructions",
        "trace_bytes",
        "mix",
        "profile",
        "syscalls",
        "cache",
        "working_sets",
    ] {
        assert!(ran.json[key] == expected.json[key], "{key} differs");
    }
}

/// Gives what the file held before.
pub fn flip_a_byte(path: &Path) -> Vec<u8> {
    let intact = fs::read(path).unwrap();
    let mut flipped = intact.clone();
    flipped[intact.len() - 9] ^= 1;
    fs::write(path, flipped).unwrap();
    intact
}

fn mix_results(recording: &Path) -> Results {
    let filter = serde_json::to_string(&tracefan_job::Filter::default()).unwrap();
    let key = format!(
        r#"{{"trace":false,"analyses":{{"mix":null}},"filter":{filter},"is_interim":false}}"#
    );
    Results::of(
        &Recording::open(recording).unwrap(),
        vec!["results 4".into(), key],
    )
}

#[test]
fn resumed_and_replayed_intervals_merge_to_the_result_of_one_replay() {
    let (scratch, _) = recorded("tasks", "--analysis none");
    let replay = |more: &str| {
        scratch
            .run(&format!("replay rec {ALL} {more}"))
            .succeeded()
            .verified()
    };
    let whole = replay("");
    assert!(!scratch.path("rec/results").exists());
    replay("--intervals 1..");
    let parts = files_below(&scratch.path("rec/results"));
    flip_a_byte(
        parts
            .iter()
            .find(|path| path.ends_with("00000002"))
            .unwrap(),
    );
    let resumed = replay("--resume");
    assert_eq!(resumed.number("resumed"), whole.number("intervals") - 2.0);
    assert_same_results(&resumed, &whole);
}

#[test]
fn results_of_other_options_are_not_resumed() {
    let scratch = Scratch::new();
    copy_fixture(&scratch);
    let resumed = |options| {
        let replay =
            format!("replay rec --intervals ..1 --only kernel --resume --analysis cache {options}");
        scratch.run(&replay).succeeded().number("resumed")
    };
    assert_eq!(
        ["", "--cache l3=none", "--warm-up 5", "--warm-up 0"].map(resumed),
        [0.0, 0.0, 0.0, 1.0]
    );
}

/// What `tests/fixtures/results-1` was made with.
const FIRST_RELEASE: &str = "--only kernel --analysis mix --analysis profile --analysis cache \
                             --analysis working-sets --cache l2=none,l3=none --warm-up 20";

#[test]
fn results_of_the_first_release_are_made_again() {
    let scratch = Scratch::new();
    copy_fixture(&scratch);
    let stored = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tests/fixtures/results-1"
    );
    let replay = |more: &str| {
        scratch
            .run(&format!("replay rec {FIRST_RELEASE} {more}"))
            .succeeded()
    };
    let whole = replay("");

    scratch.on_host(&["cp", "-r", &format!("{stored}/results"), "rec"]);
    let resumed = replay("--resume");
    assert_eq!(resumed.json["resumed"], 0);
    assert_same_results(&resumed, &whole);

    scratch.on_host(&["cp", "-r", stored, "bundle"]);
    scratch
        .run("merge rec bundle")
        .failed(1, &["from another version", "`tracefan replay` it again"]);
}

#[test]
fn an_export_simpoints_and_the_report_go_on_where_they_failed() {
    let scratch = Scratch::new();
    let recording = copy_fixture(&scratch);
    fs::remove_dir_all(recording.join("trace")).unwrap();
    let output = |name: &str| {
        let path = scratch.path(name);
        let mut files = if path.is_dir() {
            files_below(&path)
        } else {
            vec![path]
        };
        files.sort();
        Vec::from_iter(files.iter().map(|it| fs::read(it).unwrap()))
    };
    for command in [
        "export rec --format simpoint --slice 100k --only user --output",
        "simpoints rec --format dinero --slice 20k --warm-up 1k --max-points 2 --out",
        "report rec --output",
    ] {
        let name = &command[..3];
        let [whole, resumed] = ["whole", "resumed"].map(|it| format!("{name}-{it}"));
        assert_eq!(
            scratch.run(&format!("{command} {whole}")).succeeded().json["resumed"],
            0
        );
        assert!(!recording.join("results").exists());

        let log = recording.join("intervals/00000002");
        let intact = flip_a_byte(&log);
        scratch
            .run(&format!("{command} {resumed}"))
            .failed(1, &["interval 2"]);
        fs::write(log, intact).unwrap();
        let ran = scratch
            .run(&format!("{command} {resumed} --resume"))
            .succeeded();
        assert!(ran.number("resumed") >= 2.0, "{command}");
        assert!(!recording.join("results").exists());
        match name {
            // Its times are its own.
            "rep" => assert_eq!(ran.json["verified"], 5),
            _ => assert!(output(&whole) == output(&resumed), "{command}"),
        }
    }
}

#[test]
fn a_forged_result_with_good_checksums_is_named() {
    let scratch = Scratch::new();
    let results = mix_results(&copy_fixture(&scratch));
    let claim = results.claim().unwrap();
    let mut part = results.write_part(Interval(0)).unwrap();
    part.put(&None::<String>).unwrap();
    part.put(&true).unwrap();
    // More instructions in user mode than in all.
    part.put(&(vec![("Nopd", 1_u64)], 2_u64, 0_u64, 0_u64))
        .unwrap();
    part.finish().unwrap();
    results
        .write_receipt(Interval(0), &Receipt::default())
        .unwrap();
    drop(claim);
    scratch
        .run("replay rec --analysis mix --resume --intervals ..1")
        .failed(1, &["00000000", "no replay gives"]);
}

#[test]
fn an_analysis_that_fails_leaves_the_others_whole() {
    let scratch = Scratch::new();
    let recording = copy_fixture(&scratch);
    let replay = "replay rec --intervals ..2 --analysis mix --analysis trace";
    let alone = scratch.run(replay).succeeded();
    fs::remove_dir_all(recording.join("trace")).unwrap();
    // The fixture's kernel has no BTF. What failed is tried again when the replay resumes.
    for how in ["", "--resume"] {
        let ran = scratch.run(&format!("{replay} --analysis syscalls {how}"));
        assert!(
            ran.code == 1 && ran.stderr.contains("syscalls needs"),
            "{}",
            ran.stderr
        );
        assert!(ran.json["mix"] == alone.json["mix"] && ran.json["resumed"] == 0);
        assert_eq!(ran.json["trace_bytes"], alone.json["trace_bytes"]);
    }
}

#[test]
fn two_replays_cannot_resume_from_the_same_results() {
    let scratch = Scratch::new();
    let _first = mix_results(&copy_fixture(&scratch)).claim().unwrap();
    scratch
        .run("replay rec --analysis mix --resume")
        .failed(1, &["another tracefan is writing"]);
    scratch
        .run("replay rec --analysis mix --only kernel --resume --intervals ..1")
        .succeeded();
    scratch
        .run("replay rec --analysis mix --intervals ..1")
        .succeeded();
}

#[test]
fn what_a_killed_replay_left_of_a_trace_is_removed() {
    let scratch = Scratch::new();
    copy_fixture(&scratch);
    scratch.write("rec/trace/00000003.5f3a.new", "half a trace");
    scratch
        .run("replay rec --analysis trace --resume")
        .succeeded();
    assert_eq!(files_below(&scratch.path("rec/trace")).len(), 5);
}

#[test]
fn force_removes_all_that_was_made_from_a_recording() {
    let scratch = Scratch::new();
    let recording = copy_fixture(&scratch);
    scratch
        .run("replay rec --analysis profile --intervals ..1")
        .succeeded();
    scratch.run("report rec --intervals ..1").succeeded();
    fs::create_dir(recording.join("slurm")).unwrap();
    ["7-1.sh", "7-1.json", "12_0.log"]
        .iter()
        .for_each(|name| scratch.write(&format!("rec/slurm/{name}"), ""));
    let left = || {
        ["results", "profile.folded", "report.html", "slurm"].map(|it| recording.join(it).exists())
    };
    assert_eq!(left(), [true; 4]);
    scratch.run("record --force --out rec -- true").succeeded();
    assert_eq!(left(), [false; 4]);
}

#[test]
fn an_interrupted_export_leaves_no_file() {
    let scratch = Scratch::new();
    copy_fixture(&scratch);
    fs::create_dir(scratch.path("out")).unwrap();
    let mut export = scratch
        .command("export rec --format text --output out/text")
        .spawn()
        .unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while files_below(&scratch.path("out")).is_empty() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
    kill(Pid::from_raw(export.id() as i32), Signal::SIGINT).unwrap();
    assert_eq!(export.wait().unwrap().signal(), Some(Signal::SIGINT as i32));
    assert!(files_below(&scratch.path("out")).is_empty());
}

#[test]
fn a_replay_warns_of_a_process_that_never_ran() {
    let (scratch, _) = recorded("varied", "--analysis none");
    for analysis in ["trace --force", "mix"] {
        for (process, warns) in [("varied", false), ("vareid", true)] {
            let ran = scratch
                .run(&format!(
                    "replay rec --analysis {analysis} --process {process}"
                ))
                .succeeded();
            assert_eq!(
                ran.stderr
                    .contains(&format!("no process is named \"{process}\"")),
                warns,
                "{}",
                ran.stderr
            );
        }
    }
}
