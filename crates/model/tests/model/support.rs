use std::path::{Path, PathBuf};
use tracefan_model::workload::{Fate, Options, Outcome, simulate};
use tracefan_model::{Error, Platform};

/// No latency factor, no bandwidth factor and no cross-traffic.
pub const IDEAL: &str = r#"<config><prop id="network/model" value="CM02"/><prop id="network/crosstraffic" value="0"/></config>"#;

pub fn in_crate(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

#[track_caller]
pub fn assert_near(got: f64, expected: f64, tolerance: f64) {
    assert!(
        (got - expected).abs() <= tolerance,
        "{got} is not {expected} ± {tolerance}"
    );
}

/// Hosts `a` and `b` of 1 Gflop/s, joined by link `l`, with these attributes and further elements.
pub fn pair_xml(config: &str, host_a: &str, link: &str, more: &str) -> String {
    format!(
        r#"<platform version="4.1">{config}<zone id="z" routing="Full">
        <host id="a" speed="1Gf" {host_a}/><host id="b" speed="1Gf"/><link id="l" {link}/>
        <route src="a" dst="b"><link_ctn id="l"/></route>{more}</zone></platform>"#
    )
}

/// Two hosts and an ideal link of 125 MB/s.
pub fn ideal_pair(host_a: &str, more: &str) -> String {
    pair_xml(IDEAL, host_a, r#"bandwidth="125MBps""#, more)
}

/// Gives an element of the platform a profile.
pub fn trace(kind: &str, element: &str, lines: &str) -> String {
    format!(
        r#"<trace id="t" periodicity="-1">{lines}</trace><trace_connect kind="{kind}" trace="t" element="{element}"/>"#
    )
}

pub fn platform(xml: &str) -> Platform {
    Platform::parse(xml, "platform.xml".as_ref()).unwrap()
}

/// Saves both files and simulates them.
pub fn try_files(platform: &[u8], workload: &[u8], options: &Options) -> Result<Outcome, Error> {
    let folder = tempfile::tempdir().unwrap();
    let [platform_path, workload_path] =
        ["platform.xml", "workload.json"].map(|name| folder.path().join(name));
    std::fs::write(&platform_path, platform).unwrap();
    std::fs::write(&workload_path, workload).unwrap();
    simulate(&Platform::read(&platform_path)?, &workload_path, options)
}

pub fn fates(platform: &str, workload: &str) -> Vec<Fate> {
    let outcome = try_files(
        platform.as_bytes(),
        workload.as_bytes(),
        &Options::default(),
    )
    .unwrap();
    outcome.activities().map(|it| it.1).collect()
}

#[track_caller]
pub fn assert_finishes(fate: Fate, expected: f64) {
    let Fate::Finished(date) = fate else {
        panic!("{fate:?} did not finish")
    };
    assert_near(date, expected, 1e-6);
}
