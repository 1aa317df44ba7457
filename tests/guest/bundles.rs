//! `pack` and `merge`.

use crate::{
    fixture::{copy_fixture, files_below},
    harness::Scratch,
    resuming::{ALL, assert_same_results, flip_a_byte},
};
use serde_json::json;
use std::fs;
use tracefan_store::{Error, Interval, Recording};

/// The fixture as `rec`, and its five intervals in the bundles `a` and `b`.
fn packed() -> Scratch {
    let scratch = Scratch::new();
    fs::remove_dir_all(copy_fixture(&scratch).join("trace")).unwrap();
    scratch.run("pack rec --intervals ..2 --out a").succeeded();
    scratch.run("pack rec --intervals 2.. --out b").succeeded();
    scratch
}

#[test]
fn bundles_replay_away_from_the_recording_and_merge_to_the_local_result() {
    let scratch = Scratch::new();
    scratch.workload("tasks");
    let options = format!("{ALL} --analysis trace --warm-up 20k");
    let local = scratch
        .run(&format!(
            "run --interval 10ms --out rec {options} -- ./tasks"
        ))
        .succeeded()
        .verified();
    let half = local.number("intervals") as u32 / 2;
    for (bundle, range) in [("a", format!("..{half}")), ("b", format!("{half}.."))] {
        let packed = scratch
            .run(&format!("pack rec --intervals {range} --out {bundle}"))
            .succeeded();
        assert!(
            packed.number("stored_bytes") < local.number("stored_bytes"),
            "{}",
            packed.stderr
        );
    }
    let rename = |from, to| fs::rename(scratch.path(from), scratch.path(to)).unwrap();
    rename("rec/trace", "local-trace");
    fs::remove_dir_all(scratch.path("rec/receipts")).unwrap();

    // The other host has neither the recording nor the program, and sends only the results back.
    rename("rec", "away");
    rename("tasks", "program");
    for bundle in ["a", "b"] {
        scratch
            .run(&format!("replay {bundle} {options}"))
            .succeeded()
            .verified();
        fs::remove_file(scratch.path(bundle).join("pages")).unwrap();
    }
    rename("away", "rec");
    rename("program", "tasks");

    assert_same_results(&scratch.run("merge rec b a").succeeded().verified(), &local);
    scratch.on_host(&["diff", "-r", "rec/trace", "local-trace"]);
    assert!(!scratch.path("rec/results").exists());
}

#[test]
fn a_bundle_is_described_checked_and_exported_under_the_recordings_numbers() {
    let scratch = packed();
    let info = scratch.run("info b").succeeded();
    assert_eq!(
        [info.number("first_interval"), info.number("intervals")],
        [2.0, 3.0]
    );
    assert!(info.json["complete"] == false && info.text().contains("bundle of the intervals 2..5"));
    assert_eq!(scratch.run("check b").succeeded().json["intervals"], 3);
    let export = |from| {
        scratch
            .run(&format!("export {from} --format text --only kernel"))
            .succeeded()
            .stdout
    };
    assert!(export("b --intervals ..3") == export("rec --intervals 2..3"));
    scratch
        .run("replay b --intervals ..2")
        .failed(1, &["2..5", "no interval 0"]);
    scratch
        .run("replay b --load full")
        .failed(1, &["bundle", "--load full"]);
    scratch.run("predict b").failed(1, &["bundle"]);
}

#[test]
fn a_page_that_a_bundle_lacks_is_an_error_and_never_zeros() {
    let scratch = Scratch::new();
    scratch.run("record --out rec -- true").succeeded();
    scratch.run("pack rec --out bundle").succeeded();
    let [recording, bundle] =
        ["rec", "bundle"].map(|name| Recording::open(scratch.path(name)).unwrap());
    let [whole, sparse] = [&recording, &bundle].map(|it| it.checkpoint(Interval(0)).unwrap());
    let mut kept = 0;
    let mut absent = 0;
    let sample = (0..recording.layout().frame_limit() as u32)
        .step_by(61)
        .map(tracefan_cpu::Frame)
        .collect();
    let compared = whole.read(&sample, |frame, expected| {
        match sparse.read(&[frame].into_iter().collect(), |_, page| {
            assert!(page == expected)
        }) {
            Ok(()) => kept += 1,
            Err(Error::Absent { .. }) => absent += 1,
            Err(other) => panic!("{other}"),
        }
    });
    assert!(
        compared.is_ok() && kept > 0 && absent > 0,
        "{kept} {absent}"
    );
}

#[test]
fn check_names_the_damaged_file_of_a_bundle() {
    let scratch = packed();
    for path in files_below(&scratch.path("b")) {
        let intact = flip_a_byte(&path);
        let ran = scratch.run("check b");
        let name = path.strip_prefix(scratch.path("")).unwrap();
        assert!(
            ran.code == 1 && ran.stderr.contains(name.to_str().unwrap()),
            "{name:?}: {}",
            ran.stderr
        );
        fs::write(path, intact).unwrap();
    }
}

#[test]
fn pack_replaces_nothing_by_mistake() {
    let scratch = packed();
    scratch
        .run("pack rec --out ./rec/ --force")
        .failed(1, &["recording itself"]);
    scratch.run("pack rec --out a").failed(1, &["--force"]);
    scratch.run("pack a --out c").failed(1, &["bundle already"]);
    scratch
        .run("pack rec --intervals 9.. --out a --force")
        .failed(1, &["no interval 9"]);
    assert_eq!(
        scratch
            .run("pack rec --intervals 4.. --out a --force")
            .succeeded()
            .json["first_interval"],
        4
    );
    scratch.run("check rec").succeeded();
}

#[test]
fn merge_names_gaps_and_a_resumed_replay_fills_them() {
    let scratch = packed();
    let local = scratch
        .run("replay rec --analysis mix --only kernel")
        .succeeded();
    scratch
        .run("replay b --analysis mix --only kernel --intervals ..4")
        .succeeded();
    let merged = scratch
        .run("merge rec b")
        .failed(1, &["intervals 0..2, 4..5", "--analysis=mix --only=kernel"]);
    assert_eq!(
        (&merged.json["gaps"], merged.number("verified")),
        (&json!([[0, 2], [4, 5]]), 2.0)
    );
    let resumed = scratch
        .run("replay rec --analysis mix --only kernel --resume")
        .succeeded();
    assert_eq!(resumed.json["resumed"], 2);
    assert_same_results(&resumed, &local);
}

#[test]
fn an_old_receipt_without_its_trace_hides_no_gap() {
    let scratch = packed();
    scratch.run("replay a --analysis trace").succeeded();
    assert!(scratch.path("rec/receipts/00000002").exists());
    scratch.run("merge rec a").failed(1, &["intervals 2..5"]);
}

#[test]
fn merge_refuses_other_options_and_other_recordings() {
    let scratch = packed();
    scratch
        .run("merge rec a b")
        .failed(1, &["a holds no results"]);
    scratch
        .run("replay a --analysis mix --only kernel")
        .succeeded();
    scratch.run("replay b --analysis mix").succeeded();
    scratch
        .run("merge rec a b")
        .failed(1, &["b was replayed with other options", "--only=kernel"]);
    scratch
        .run("replay b --analysis mix --only kernel")
        .succeeded();
    scratch.run("merge rec a b b").succeeded().verified();
    scratch
        .run("merge rec b")
        .failed(1, &["give the options of one"]);
    scratch
        .run("merge rec b --analysis mix --intervals 2..")
        .succeeded()
        .verified();
    scratch.run("record --out other -- true").succeeded();
    scratch
        .run("merge other a b")
        .failed(1, &["a holds the results of another recording"]);
}

#[test]
fn merge_names_a_damaged_result_and_takes_none_of_it() {
    let scratch = packed();
    scratch
        .run("replay b --analysis mix --analysis trace --only kernel --intervals 4..")
        .succeeded();
    for path in ["b/results", "b/trace"]
        .iter()
        .flat_map(|name| files_below(&scratch.path(name)))
    {
        let intact = flip_a_byte(&path);
        let name = path
            .strip_prefix(scratch.path(""))
            .unwrap()
            .to_str()
            .unwrap();
        let ran = scratch
            .run("merge rec b --intervals 4..")
            .failed(1, &[name, "damaged"]);
        assert!(
            ran.json.is_null() || ran.json["mix"]["instructions"] == 0,
            "{name}"
        );
        fs::write(path, intact).unwrap();
    }
    scratch
        .run("merge rec b --intervals 4..")
        .succeeded()
        .verified();
}
