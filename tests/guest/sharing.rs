//! Lines that several CPUs use: the analysis `sharing`, and coherence in the caches.

use crate::harness::Scratch;
use serde_json::Value;

const ONLY_THE_PROGRAM: &str = "--only user --process neighbours";

/// A round has some ten instructions, so each CPU has hundreds of turns.
fn neighbours(flag: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.parallel_case("neighbours", flag);
    let ran = scratch
        .run("record --cpus 2 --quantum 2k --interval 10ms --out rec -- ./neighbours 100000");
    assert_eq!(ran.succeeded().text(), "200000 3126\n");
    scratch
}

/// What is said of the line with this variable.
fn line_of<'a>(sharing: &'a Value, variable: &str) -> Option<&'a Value> {
    let is_named = |name: &Value| name.as_str().unwrap().split('+').next() == Some(variable);
    let mut lines = sharing["lines"].as_array().unwrap().iter();
    lines.find(|line| line["variables"].as_array().unwrap().iter().any(is_named))
}

#[test]
fn false_sharing_is_found_and_told_from_true() {
    let sharing = &neighbours("-UPADDED").analyse("--analysis sharing")["sharing"];
    let counters = line_of(sharing, "counters").unwrap();
    assert_eq!(counters["sharing"], "false");
    assert!(counters["false_moves"].as_u64() > Some(200), "{counters}");
    assert_eq!(
        counters["variables"],
        serde_json::json!(["counters", "counters+8"])
    );
    assert_eq!(counters["functions"][0], "count");
    let common = line_of(sharing, "common").unwrap();
    assert!(
        common["true_moves"].as_u64() > Some(200) && common["false_moves"] == 0,
        "{common}"
    );
}

#[test]
fn the_padded_twin_shares_only_truly() {
    let sharing = &neighbours("-DPADDED").analyse("--analysis sharing")["sharing"];
    assert_eq!(line_of(sharing, "counters"), None);
    assert_eq!(line_of(sharing, "common").unwrap()["sharing"], "true");
}

#[test]
fn each_move_within_one_interval_is_a_coherence_miss_of_a_cache_that_holds_everything() {
    let scratch = neighbours("-UPADDED");
    let intervals = scratch.run("info rec").number("intervals") as u32;
    let mut all_moves = 0;
    for interval in 0..intervals {
        let caches = "--analysis cache --cache l1d=4M:64,l2=8M:64 --warm-up full";
        let range = format!("--intervals {interval}..{}", interval + 1);
        let json = scratch.analyse(&format!(
            "{caches} --analysis sharing {ONLY_THE_PROGRAM} {range}"
        ));
        let moves = json["sharing"]["moves"].as_u64().unwrap();
        assert_eq!(
            json["cache"]["l1d"]["coherence_misses"].as_u64().unwrap(),
            moves
        );
        all_moves += moves;
    }
    assert!(all_moves > 400, "{all_moves}");
}

#[test]
fn each_cpu_has_its_own_levels_whatever_the_warm_up() {
    let scratch = neighbours("-UPADDED");
    let exact = &scratch.analyse("--analysis cache --warm-up full")["cache"];
    let parallel = &scratch.analyse("--analysis cache --warm-up 5k")["cache"];
    for cpu in 0..2 {
        let own = &exact["cpus"][cpu];
        assert!(
            own["l2"]["coherence_misses"].as_u64() > Some(200) && own["l3"].is_null(),
            "{own}"
        );
        // Other CPUs take nothing from a TLB, so it misses as if its CPU were alone.
        let alone =
            &scratch.analyse(&format!("--analysis cache --warm-up full --on-cpu {cpu}"))["cache"];
        assert_eq!(own["dtlb"], alone["dtlb"]);
        assert_eq!(alone["l1d"]["coherence_misses"], 0);
        assert_eq!(
            own["l1d"]["accesses"],
            parallel["cpus"][cpu]["l1d"]["accesses"]
        );
    }
    // Without a first TLB the events are simulated one by one.
    let one_by_one = &scratch.analyse("--analysis cache --cache itlb=none --warm-up full")["cache"];
    for level in ["l1i", "l1d", "l2", "l3"] {
        assert_eq!(one_by_one[level], exact[level], "{level}");
    }
}
