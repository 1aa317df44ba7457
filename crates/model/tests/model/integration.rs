//! Speed profiles are integrated where they can be, with the results of playing them.

use crate::support::*;
use tracefan_model::workload::{Fate, Options};

fn computation(flops: f64) -> String {
    format!(r#"{{"activities": [{{"id": "x", "kind": "exec", "host": "a", "flops": {flops}}}]}}"#)
}

#[test]
fn a_computation_outlasts_more_changes_than_could_be_played() {
    let xml = ideal_pair("", &trace("SPEED", "a", "PERIODICITY 2e-6\n0 1\n1e-6 0.5"));
    assert_finishes(fates(&xml, &computation(7.5e14))[0], 1e6);
}

#[test]
fn work_that_ends_as_the_host_stops_does_not_wait_for_it() {
    let xml = ideal_pair("", &trace("SPEED", "a", "PERIODICITY 1\n0.1 0.7\n0.4 0"));
    for cycles in 0..50 {
        let flops = 1e8 + f64::from(cycles + 1) * 2.1e8;
        assert_finishes(fates(&xml, &computation(flops))[0], f64::from(cycles) + 0.4);
    }
}

/// A Paje trace shows every change, so it has them all played.
#[test]
fn integrating_and_playing_give_the_same_dates() {
    let paje = tempfile::NamedTempFile::new().unwrap();
    let mut played = Options::default();
    played.paje = Some(paje.path().into());
    let profiles = [
        "0.7 0.5\n2.2 0\n3.1 2\n9 0.25",
        "0.7 0.5\n12.3 0",
        "PERIODICITY 1.3\n0.2 0.9\n0.2 0.3\n0.6 0\n1.1 1",
        "LOOPAFTER 0\n0 0\n0.37 1.5\n0.81 0.1",
        "LOOPAFTER 4\n6 0.2",
    ];
    let latecomers = [
        r#""kind": "exec", "host": "a", "flops": 0"#,
        r#""kind": "exec", "host": "a", "flops": 2e9, "bound": 4e8"#,
        r#""kind": "exec", "host": "v", "flops": 2e9"#,
        r#""kind": "migrate", "vm": "w", "dst": "a""#,
    ];
    for (profile, latecomer) in profiles
        .iter()
        .flat_map(|profile| latecomers.map(|it| (profile, it)))
    {
        for start in [0.0, 0.45, 2.5, 5.15] {
            let xml = ideal_pair(r#"core="2""#, &trace("SPEED", "a", profile));
            let workload = format!(
                r#"{{"vms": [{{"name": "v", "host": "a"}}, {{"name": "w", "host": "b", "ram_bytes": 1e7}}],
                "activities": [
                {{"id": "plain", "kind": "exec", "host": "a", "flops": 9.1e9}},
                {{"id": "threads", "kind": "exec", "host": "a", "flops": 1.3e9, "threads": 3, "start": 0.3}},
                {{"id": "urgent", "kind": "exec", "host": "a", "flops": 7e8, "priority": 3, "after": ["threads"]}},
                {{"id": "guest", "kind": "exec", "host": "w", "flops": 6e9}},
                {{"id": "late", "start": {start}, {latecomer}}}]}}"#
            );
            let expected = try_files(xml.as_bytes(), workload.as_bytes(), &played).unwrap();
            for (got, expected) in fates(&xml, &workload).into_iter().zip(expected.fates()) {
                match expected {
                    Fate::Finished(date) => assert_finishes(got, date),
                    _ => assert_eq!(got, expected, "{profile} {workload}"),
                }
            }
        }
    }
}
