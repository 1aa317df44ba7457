//! Finish times against those of SimGrid.

use crate::support::in_crate;
use std::collections::BTreeMap;
use tracefan_model::Platform;
use tracefan_model::workload::{Options, simulate};

#[test]
fn every_case_agrees_with_simgrid() {
    let folders = std::fs::read_dir(in_crate("tests/cases")).unwrap().map(|entry| entry.unwrap().path());
    let folders: Vec<_> = folders.filter(|path| path.is_dir()).collect();
    assert!(folders.len() >= 48, "only {} cases were found", folders.len());
    for folder in folders {
        let platform = Platform::read(&folder.join("platform.xml")).unwrap();
        let mut written = Vec::new();
        simulate(&platform, &folder.join("workload.json"), &Options::default())
            .unwrap()
            .write_json(&mut written)
            .unwrap();
        let [got, expected] = [written, std::fs::read(folder.join("expected.json")).unwrap()]
            .map(|json| serde_json::from_slice::<BTreeMap<String, Option<f64>>>(&json).unwrap());
        assert!(got.keys().eq(expected.keys()), "{}: the ids differ", folder.display());
        for (id, &expected) in &expected {
            let agrees = match (got[id], expected) {
                (Some(got), Some(expected)) => (got - expected).abs() <= 1e-6 * expected.max(1.0),
                (got, expected) => got == expected,
            };
            assert!(agrees, "{}: `{id}` ends at {:?}, not {expected:?}", folder.display(), got[id]);
        }
    }
}
