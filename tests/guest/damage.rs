//! What the commands say about damage to one interval. `crates/fuzzing` has the tests of every byte.

use crate::{fixture::copy_fixture, harness::Scratch};
use std::fs;

/// Runs `test` with a bit flipped in the middle of a file, and then with the file cut off there.
fn with_damage(name: &str, test: impl Fn(&Scratch)) {
    for cut in [false, true] {
        let scratch = Scratch::new();
        let path = copy_fixture(&scratch).join(name);
        let mut bytes = fs::read(&path).unwrap();
        let middle = bytes.len() / 2;
        if cut {
            bytes.truncate(middle)
        } else {
            bytes[middle] ^= 1
        }
        fs::write(path, bytes).unwrap();
        test(&scratch);
    }
}

#[test]
fn check_names_each_interval_that_needs_the_damaged_file() {
    for (name, intervals) in [
        ("intervals/00000001", &[1][..]),
        ("checkpoints/00000001", &[0, 1]),
        ("trace/00000001", &[1]),
    ] {
        with_damage(name, |scratch| {
            let ran = scratch.run("check rec");
            assert_eq!(
                (ran.code, ran.json["failures"].as_array().unwrap().len()),
                (1, intervals.len())
            );
            for interval in intervals {
                assert!(
                    ran.stderr
                        .contains(&format!("interval {interval}: rec/{name} is damaged")),
                    "{}",
                    ran.stderr
                );
            }
        });
    }
}

#[test]
fn an_export_of_a_damaged_trace_names_it_and_leaves_no_file() {
    with_damage("trace/00000000", |scratch| {
        scratch
            .run("export rec --format text --intervals ..1 --output out")
            .failed(1, &["trace/00000000 is damaged"]);
        assert!(!scratch.path("out").exists());
    });
}

#[test]
fn a_damaged_receipt_only_costs_its_interval_another_replay() {
    with_damage("receipts/00000000", |scratch| {
        let resumed = scratch
            .run("replay rec --analysis trace --resume")
            .succeeded()
            .verified();
        assert_eq!(resumed.number("resumed"), resumed.number("intervals") - 1.0);
    });
}
