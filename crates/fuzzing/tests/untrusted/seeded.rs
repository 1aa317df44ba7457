//! The fuzz targets' bodies, on random bytes.

use std::{fs, panic::catch_unwind, path::Path};
use tracefan_fuzzing::targets;

/// At least a twentieth of the inputs must get all the way through, or little would have been tested.
fn run(name: &str, body: fn(&[u8]) -> bool, rounds: usize) {
    let mut random = crate::random();
    let mut data = [0; 4096];
    let passed = (0..rounds).filter(|_| {
        random.fill(&mut data);
        catch_unwind(|| body(&data)).unwrap_or_else(|_| {
            let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.input"));
            fs::write(&path, data).unwrap();
            panic!("the input is in {}", path.display())
        })
    });
    let passed = passed.count();
    assert!(
        (rounds / 20..rounds).contains(&passed),
        "{passed} of {rounds} got through"
    );
}

#[test]
fn a_forged_store_is_read_or_refused() {
    run("store", targets::store, 1000);
}

#[test]
fn a_forged_interval_gets_a_verdict() {
    run("replay", targets::replay, 1000);
}

#[test]
fn a_forged_trace_is_read_or_refused() {
    run("trace", targets::trace, 1000);
}

#[test]
fn devices_journal_all_that_any_driver_makes_them_do() {
    run("devices", targets::devices, 1000);
}

#[test]
fn no_request_reaches_outside_a_share() {
    run("files", targets::files, 500);
}

#[test]
fn any_code_runs_alike_interpreted_and_compiled() {
    run("interpreter", targets::interpreter, 1000);
}

#[test]
fn a_kernel_is_read_exactly_in_each_layout_and_safely_when_forged() {
    run("kernel", targets::kernel, 1000);
}
