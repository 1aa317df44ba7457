//! `simpoints`, judged by the analyses and exports of the ranges that it names.

use crate::{
    harness::{Ran, Scratch},
    recordings::{ONLY_VARIED, varied},
};
use serde_json::Value;
use std::fs;

const PHASES: &str = "--only user --process phases";

fn points(ran: &Ran) -> &[Value] {
    ran.json["points"].as_array().unwrap()
}

fn count(point: &Value, key: &str) -> u64 {
    point[key].as_u64().unwrap()
}

/// Branches, accesses and misses for each instruction.
fn rates(scratch: &Scratch, range: &str) -> [f64; 3] {
    let json = scratch.analyse(&format!(
        "--analysis mix --analysis cache {PHASES} --instructions {range}"
    ));
    let kinds = ["conditional_branches", "jumps", "calls", "returns"];
    let branches = kinds.map(|kind| count(&json["mix"], kind)).iter().sum();
    let cache = &json["cache"]["l1d"];
    [branches, count(cache, "accesses"), count(cache, "misses")]
        .map(|it| it as f64 / count(&json["mix"], "instructions") as f64)
}

#[test]
fn the_weighted_points_of_a_program_with_phases_give_its_branches_and_misses() {
    let scratch = Scratch::new();
    scratch.case("phases", "-O1");
    scratch
        .run("record --interval 10ms --out rec -- ./phases")
        .succeeded();
    let pick = |how: &str| {
        let flags = "--slice 100k --warm-up 10k --max-points 6";
        scratch
            .run(&format!(
                "simpoints rec {PHASES} {flags} --out points {how}"
            ))
            .succeeded()
    };
    let ran = pick("--jobs 1");
    assert_eq!(ran.json, pick("--jobs 3 --force").json);
    let picked: u64 = points(&ran)
        .iter()
        .map(|it| count(it, "instructions"))
        .sum();
    assert!(
        points(&ran).len() >= 3 && 10 * picked < count(&ran.json, "instructions"),
        "{}",
        ran.json
    );

    let mut weighted = [0.0; 3];
    for point in points(&ran) {
        let start = count(point, "start");
        let rates = rates(
            &scratch,
            &format!("{start}..{}", start + count(point, "instructions")),
        );
        for (sum, rate) in weighted.iter_mut().zip(rates) {
            *sum += point["weight"].as_f64().unwrap() * rate;
        }
    }
    let [branches, accesses, misses] = rates(&scratch, "..");
    let is_near = |a: f64, b: f64, share: f64| (a / b - 1.0).abs() < share;
    assert!(
        is_near(weighted[0], branches, 0.03),
        "{weighted:?} {branches}"
    );
    assert!(
        is_near(weighted[2] / weighted[1], misses / accesses, 0.1),
        "{weighted:?} {misses} {accesses}"
    );
    let told = |figure: &str| ran.json["accuracy"][figure]["run"].as_f64().unwrap();
    assert!(
        is_near(told("branch_share"), branches, 1e-6),
        "{}",
        ran.json
    );
    assert!(
        is_near(told("l1d_miss_rate"), misses / accesses, 0.02),
        "{}",
        ran.json
    );
}

#[test]
fn each_given_point_has_its_warm_up_and_its_slice_counted_in_records() {
    let scratch = varied();
    scratch.write("p", "\u{feff}0 2\r\n5 0\r\n\r\n4 1\r\n");
    scratch.write("w", "0.5 0\n0.125 1\n3.75e-1 2");
    let flags = "--slice 50k --warm-up 20k --points p --weights w --out points";
    for _source in ["trace", "replay"] {
        let ran = scratch
            .run(&format!("simpoints rec {ONLY_VARIED} {flags} --force"))
            .succeeded();
        let expected = [
            (0, 50_000, 0, 0.375),
            (200_000, 50_000, 20_000, 0.125),
            (250_000, 14_135, 20_000, 0.5),
        ];
        assert_eq!(points(&ran).len(), expected.len());
        let table = fs::read_to_string(scratch.path("points/points.csv")).unwrap();
        for (point, (start, instructions, warm_up, weight)) in points(&ran).iter().zip(expected) {
            let keys = ["start", "instructions", "warm_up"];
            assert_eq!(
                keys.map(|key| count(point, key)),
                [start, instructions, warm_up]
            );
            assert_eq!(point["weight"], weight);
            let end = start + instructions;
            let from = |first: u64| {
                scratch.export(&format!(
                    "champsim {ONLY_VARIED} --instructions {first}..{end}"
                ))
            };
            let whole = from(start - warm_up);
            assert!(scratch.on_host(&["xz", "-dc", point["file"].as_str().unwrap()]) == whole);
            let records = from(start).len() / 64;
            let before = whole.len() / 64 - records;
            let arguments =
                format!("--warmup-instructions {before} --simulation-instructions {records}\n");
            assert!(
                records as u64 > instructions && table.contains(&arguments),
                "{table}"
            );
        }
        let _ = fs::remove_dir_all(scratch.path("rec/trace"));
    }
}

#[test]
fn wrong_points_are_explained_and_leave_the_folder_as_it_was() {
    let scratch = varied();
    let run = |flags: &str| scratch.run(&format!("simpoints rec --out points {flags}"));
    let whole = run(ONLY_VARIED).succeeded();
    assert_eq!(points(&whole).len(), 1);
    assert_eq!(points(&whole)[0]["instructions"], 264_135);
    run(ONLY_VARIED).failed(1, &["points", "--force"]);
    run("--force --process nobody").failed(1, &["nobody"]);
    run("--force --instructions 5G..").failed(1, &["there are only"]);
    for (slices, weights, cause) in [
        ("99 0", "1 0", "names slice 99"),
        ("0.5 0", "3 0", "p, line 1"),
        ("0 0", "nan 0", "w, line 1"),
        ("0 0\n1 1", "1 0", "no weight for cluster 1"),
        ("0 0\n1 0", "1 0", "cluster 0 is there twice"),
        ("", "", "no clusters"),
    ] {
        scratch.write("p", slices);
        scratch.write("w", weights);
        run("--force --points p --weights w").failed(1, &[cause]);
    }
    assert_eq!(fs::read_dir(scratch.path("points")).unwrap().count(), 4);
}
