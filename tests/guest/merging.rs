//! What `merge` does with what the recording has already.

use crate::{fixture::copy_fixture, harness::Scratch, resuming::flip_a_byte};
use std::fs;

#[test]
fn a_damaged_trace_of_the_right_size_is_replaced_or_named_as_a_gap() {
    let scratch = Scratch::new();
    let trace = copy_fixture(&scratch).join("trace/00000003");
    for (bundle, range) in [("a", "..2"), ("b", "2..")] {
        let pack = format!("pack rec --intervals {range} --out {bundle}");
        scratch.run(&pack).succeeded();
        let replay = format!("replay {bundle} --analysis trace");
        scratch.run(&replay).succeeded();
    }
    scratch.run("merge rec a b").succeeded().verified();

    flip_a_byte(&trace);
    scratch.run("merge rec a").failed(1, &["intervals 3..4"]);
    scratch.run("merge rec a b").succeeded().verified();
    let replayed = fs::read(scratch.path("b/trace/00000003")).unwrap();
    assert!(fs::read(&trace).unwrap() == replayed);
}
