//! Lines that several CPUs use: the analysis `sharing`, and coherence in the caches.

use crate::{caches::CACHES, harness::Scratch};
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
fn each_move_is_a_coherence_miss_of_a_cache_that_holds_everything() {
    let caches = "--analysis cache --cache l1d=64M:16,l2=none";
    let json =
        neighbours("-UPADDED").analyse(&format!("{caches} --analysis sharing {ONLY_THE_PROGRAM}"));
    let moves = json["sharing"]["moves"].as_u64().unwrap();
    assert_eq!(json["cache"]["l1d"]["coherence_misses"], moves);
    assert!(moves > 400, "{moves}");
}

#[test]
fn a_move_counts_though_the_write_before_it_lies_in_another_interval_or_outside_the_filter() {
    let scratch = Scratch::new();
    scratch.parallel_case("handovers", "-UPADDED");
    let ran = scratch.run("record --cpus 2 --interval 2ms --out rec -- ./handovers");
    assert!(ran.succeeded().number("intervals") > 5.0);
    for (cpus, turns) in [("", 38), ("--on-cpu 1", 19)] {
        let sharing = &scratch.analyse(&format!(
            "--analysis sharing --function write_all --only user {cpus}"
        ))["sharing"];
        // The second turn moves a line too if its frame has served that CPU before.
        let is_right = |moves: &Value| *moves == turns || *moves == turns + 1;
        let lines = sharing["lines"].as_array().unwrap();
        assert!(
            lines.len() == 512 && lines.iter().all(|it| is_right(&it["true_moves"])),
            "{}",
            lines[0]
        );
        let moves = sharing["moves"].as_u64().unwrap();
        assert!(
            (turns * 4096..(turns + 1) * 4096 + 100).contains(&moves),
            "{moves}"
        );
    }
}

#[test]
fn each_cpu_has_its_own_levels_whatever_the_warm_up() {
    let scratch = neighbours("-UPADDED");
    let counts = |how: &str| scratch.analyse(&format!("{CACHES}{how}"))["cache"].take();
    let whole = counts("");
    assert_eq!(whole, counts(" --warm-up full"));
    assert_eq!(whole, counts(" --warm-up 5k"));
    assert_eq!(counts(",l2=none"), counts(",l2=none --warm-up full"));
    for cpu in 0..2 {
        let own = &whole["cpus"][cpu];
        assert!(
            own["l1d"]["coherence_misses"].as_u64() > Some(200) && own["l3"].is_null(),
            "{own}"
        );
        let alone = counts(&format!(" --on-cpu {cpu}"));
        for key in ["accesses", "misses", "coherence_misses", "write_backs"] {
            assert_eq!(own["l2"][key], alone["l2"][key], "{key}");
        }
    }
    // The export simulates the events one by one.
    let levels = CACHES.strip_prefix("--analysis cache ").unwrap();
    let requests = scratch.export_text(&format!("ramulator {levels}"));
    let count = |kind| requests.lines().filter(|it| it.ends_with(kind)).count();
    assert_eq!(whole["l3"]["misses"], count('R'));
    assert_eq!(whole["l3"]["write_backs"], count('W'));
}
