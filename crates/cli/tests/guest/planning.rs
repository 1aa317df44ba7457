//! The cluster model on real recordings.

use crate::harness::{Scratch, text};

#[test]
fn predict_calibrates_on_a_recording_and_changes_nothing_in_it() {
    let scratch = Scratch::new();
    scratch.write("input.txt", text(100_000));
    let recorded = scratch
        .run("record --interval 10ms --copy input.txt --out rec -- xz -T1 -c input.txt")
        .succeeded();
    let predicted = scratch
        .run("predict rec --jobs 4 --analysis trace")
        .succeeded();
    assert!(predicted.number("predicted_seconds") > 0.0 && predicted.number("jobs") == 4.0);
    assert!(
        (1.0..=4.0).contains(&predicted.number("speedup")) && predicted.number("speedup") > 1.0
    );
    let length = recorded.number("workload_seconds") / recorded.number("intervals");
    assert!(predicted.number("interval_seconds") <= length);
    assert!(!scratch.path("rec/trace").exists());
    scratch
        .run("predict nowhere --jobs 2")
        .failed(1, &["nowhere holds no recording"]);
}

#[test]
fn an_automatic_interval_is_announced_and_stored() {
    let scratch = Scratch::new();
    let ran = scratch
        .run("run --interval auto --expect 200s --jobs 2 --analysis none --out rec -- true")
        .succeeded();
    assert!(ran.stderr.contains("intervals of 3.00 s"), "{}", ran.stderr);
    let header = tracefan_replay::Recording::open(scratch.path("rec"))
        .unwrap()
        .header()
        .clone();
    assert_eq!((header.interval as f64 / 1e6).round(), 3000.0);
}
