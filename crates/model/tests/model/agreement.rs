//! Finish times against those of SimGrid.

use crate::support::*;
use std::collections::BTreeMap;
use tracefan_model::Platform;
use tracefan_model::workload::{Fate, Options, simulate};

#[test]
fn every_case_agrees_with_simgrid() {
    let folders = std::fs::read_dir(in_crate("tests/cases"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let folders: Vec<_> = folders.filter(|path| path.is_dir()).collect();
    assert!(
        folders.len() >= 67,
        "only {} cases were found",
        folders.len()
    );
    for folder in folders {
        let platform = Platform::read(&folder.join("platform.xml")).unwrap();
        let mut written = Vec::new();
        simulate(
            &platform,
            &folder.join("workload.json"),
            &Options::default(),
        )
        .unwrap()
        .write_json(&mut written)
        .unwrap();
        let [got, expected] = [
            written,
            std::fs::read(folder.join("expected.json")).unwrap(),
        ]
        .map(|json| serde_json::from_slice::<BTreeMap<String, Option<f64>>>(&json).unwrap());
        assert!(
            got.keys().eq(expected.keys()),
            "{}: the ids differ",
            folder.display()
        );
        for (id, &expected) in &expected {
            let agrees = match (got[id], expected) {
                (Some(got), Some(expected)) => (got - expected).abs() <= 1e-6 * expected.max(1.0),
                (got, expected) => got == expected,
            };
            assert!(
                agrees,
                "{}: `{id}` ends at {:?}, not {expected:?}",
                folder.display(),
                got[id]
            );
        }
    }
}

/// Feedback through the master's link grows a difference in the last bit to a second here.
#[test]
fn a_chaotic_master_and_its_workers_end_when_simgrid_says() {
    let workers = 40;
    let tasks = 20_000;
    let xml = format!(
        r#"<platform><cluster id="c" prefix="n" suffix="" radical="0-{workers}" speed="1Gf" lat="50us" bw="200Mbps"/></platform>"#
    );
    let task = |n: usize| {
        let worker = 1 + n % workers;
        let bytes = 200 + n * 104_729 % 997;
        let flops = 500 + n * 7919 % 1009;
        let after = n
            .checked_sub(workers)
            .map(|it| format!("\"e{it}\""))
            .unwrap_or_default();
        format!(
            r#"{{"id": "c{n}", "kind": "comm", "src": "n0", "dst": "n{worker}", "bytes": {}, "after": [{after}]}},
            {{"id": "e{n}", "kind": "exec", "host": "n{worker}", "flops": {flops}000000, "after": ["c{n}"]}}"#,
            500 * bytes
        )
    };
    let workload = format!(
        r#"{{"activities": [{}]}}"#,
        (0..tasks).map(task).collect::<Vec<_>>().join(",")
    );
    let ends = fates(&xml, &workload).into_iter().map(|it| {
        if let Fate::Finished(date) = it {
            date
        } else {
            0.0
        }
    });
    assert_near(ends.fold(0.0, f64::max), 520.674549024, 1e-9);
}
