//! Each setting of `<config>` is honoured as SimGrid does, or refused by name.

use crate::support::*;
use tracefan_model::Platform;

const TWO_FLOWS: &str = r#"{"activities": [
    {"id": "c", "kind": "comm", "src": "a", "dst": "b", "bytes": 1e8},
    {"id": "d", "kind": "comm", "src": "a", "dst": "b", "bytes": 1e8}]}"#;

fn configured(settings: &[(&str, &str)]) -> String {
    let properties = settings
        .iter()
        .map(|(id, value)| format!(r#"<prop id="{id}" value="{value}"/>"#));
    let config = format!("<config>{}</config>", properties.collect::<String>());
    pair_xml(&config, "", r#"bandwidth="125MBps" latency="50us""#, "")
}

#[test]
fn what_cannot_be_honoured_is_refused_by_name() {
    for settings in [
        &[("network/crosstrafic", "0")][..],
        &[("host/model", "ptask_L07")],
        &[("plugin", "host_energy")],
        &[("cpu/solver", "bmf")],
        &[("maxmin/precision", "0.1")],
        &[("maxmin/concurrency-limit", "2")],
        &[("smpi/bcast", "SMP_linear")],
        &[("smpi/async-small-thresh", "100000")],
        &[("tracing/filename", "../elsewhere")],
        &[("network/weight-S", "1"), ("network/weight_S", "2")],
    ] {
        let error = Platform::parse(&configured(settings), "p.xml".as_ref())
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with("p.xml:1: ") && error.contains(settings[0].0),
            "{error}"
        );
    }
}

/// The dates are SimGrid's.
#[test]
fn a_factor_counts_only_under_its_own_model() {
    let smpi = ("network/model", "SMPI");
    for (settings, seconds, warnings) in [
        (&[("smpi/bw-factor", "0:0.5")][..], 1.732609, 1),
        (&[("network/bandwidth-factor", "0.5")], 3.360651, 0),
        (&[("smpi/bw-factor", "0:0.5"), smpi], 3.360582, 0),
        (&[("network/bandwidth-factor", "0.5"), smpi], 1.786498, 1),
    ] {
        let xml = configured(settings);
        assert_finishes(fates(&xml, TWO_FLOWS)[0], seconds);
        assert_eq!(platform(&xml).warnings().len(), warnings, "{settings:?}");
    }
}

#[test]
fn settings_that_change_no_result_are_taken() {
    let xml = configured(&[
        ("cpu/optim", "TI"),
        ("maxmin/precision", "0.000010"),
        ("contexts/nthreads", "4"),
    ]);
    assert_finishes(fates(&xml, TWO_FLOWS)[0], 1.732609);
}

#[test]
fn profiles_are_also_looked_for_on_the_path() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("half.profile"), "0 0.5").unwrap();
    let config = format!(
        r#"<config><prop id="path" value="{}"/></config>"#,
        folder.path().display()
    );
    let xml = pair_xml(
        &config,
        r#"speed_file="half.profile""#,
        r#"bandwidth="1""#,
        "",
    );
    let work = r#"{"activities": [{"id": "x", "kind": "exec", "host": "a", "flops": 1e9}]}"#;
    assert_finishes(fates(&xml, work)[0], 2.0);
}
