//! Landmarks whose state recurs.

use crate::harness::{Scratch, has_kvm};

#[test]
fn the_search_resolves_landmarks_that_repeat() {
    if !has_kvm() {
        return;
    }
    let scratch = Scratch::new();
    scratch.workload("ambiguous");
    let ran = scratch
        .run("run --engine kvm --interval 15ms --analysis none --out rec -- ./ambiguous")
        .succeeded()
        .verified();
    assert_eq!(ran.text(), "700\n");
    assert!(
        ran.number("resolved_landmarks") > 0.0,
        "the first match was always right"
    );
    // No pass of the outer loop may be lost: each has 400,004 instructions.
    assert!(ran.number("instructions") > 700.0 * 400_004.0);
}
