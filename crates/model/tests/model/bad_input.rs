//! A wrong file gets file, line and cause.

use crate::support::*;
use tracefan_model::workload::{Options, simulate};
use tracefan_model::{Platform, predict::Recording};

#[track_caller]
fn assert_refused(platform: &str, workload: &str, place: &str, cause: &str) {
    let error = try_files(
        platform.as_bytes(),
        workload.as_bytes(),
        &Options::default(),
    )
    .unwrap_err()
    .to_string();
    assert!(
        error.contains(place) && error.contains(cause),
        "expected {place} and {cause} in: {error}"
    );
}

#[test]
fn a_wrong_platform_element_is_located() {
    let cluster = |rest| {
        format!(r#"<cluster id="c" prefix="n" suffix="" speed="1f" bw="1" lat="0" {rest}/>"#)
    };
    for (element, cause) in [
        (r#"<host id="c" speed="1GHz"/>"#, "unknown unit `GHz`"),
        (
            r#"<host id="c" speed="1f" cores="2"/>"#,
            "unknown attribute `cores`",
        ),
        (r#"<host id="c" speed="1f" pstate="1"/>"#, "pstate 1"),
        (r#"<host id="c"/>"#, "`speed` is missing"),
        (r#"<host id="a" speed="1f"/>"#, "is named `a`"),
        (
            r#"<host id="c" speed="1f" state_file="none"/>"#,
            "cannot read the profile",
        ),
        (
            r#"<host id="c" speed="1f"><disk id="d"/></host>"#,
            "`read_bw` is missing",
        ),
        (r#"<host id="c" speed="1f"></link>"#, "malformed XML"),
        (r#"<link id="m" bandwidth="0Bps"/>"#, "above 0"),
        (
            r#"<link id="m" bandwidth="1" sharing_policy="WIFI"/>"#,
            "Wi-Fi",
        ),
        (r#"<route src="a" dst="x"/>"#, "no host, router or zone"),
        (
            r#"<route src="a" dst="a"><link_ctn id="x"/></route>"#,
            "no link has this name",
        ),
        (
            r#"<route src="b" dst="a"><link_ctn id="l"/></route>"#,
            "declared twice",
        ),
        (r#"<bypassRoute src="a" dst="b"/>"#, "it has no link"),
        (
            r#"<bypassZoneRoute src="a" dst="b"/>"#,
            "not a zone within this one",
        ),
        (
            r#"<prop id="tracefan/queue" value="1s"/>"#,
            "unknown property `tracefan/queue`",
        ),
        (
            r#"<prop id="tracefan/memory" value="1GB"/>"#,
            "belongs in a host",
        ),
        (
            r#"<host id="c" speed="1f"><prop id="tracefan/memory" value="1G"/></host>"#,
            "unknown unit `G`",
        ),
        (
            r#"<zone id="y" routing="None"/><zoneRoute src="y" dst="a" gw_src="b"/>"#,
            "within `y`",
        ),
        (
            r#"<trace id="t" periodicity="1">5 1</trace>"#,
            "ends before the date 5",
        ),
        (r#"<trace id="t" periodicity="0"/>"#, "no `date value` line"),
        (r#"<trace id="t" periodicity="0">1 fast</trace>"#, "`fast`"),
        (&cluster(r#"radical="3-1""#), "runs backwards"),
        (
            &cluster(r#"radical="0-99999999999""#),
            "more hosts than the limit",
        ),
        (
            &cluster(r#"radical="0-3" topology="DRAGONFLY" topo_parameters="2,1;2,1;1,1;1""#),
            "a blade for each group",
        ),
        (
            &cluster(r#"radical="0-3" topology="DRAGONFLY" topo_parameters="2,1;2,1""#),
            "groups,links;",
        ),
        (
            &cluster(
                r#"radical="0-99999" topology="DRAGONFLY" topo_parameters="1,1;1,1;100000,1;1""#,
            ),
            "more links than the limit",
        ),
        (
            &cluster(r#"radical="0-3" topology="TORUS" topo_parameters="3,3""#),
            "describes 9 hosts",
        ),
        (
            &cluster(r#"radical="0-3" topology="TORUS" topo_parameters="4" limiter_link="wide""#),
            "limiter_link",
        ),
        (
            &cluster(r#"radical="0-3" topology="FAT_TREE" topo_parameters="1;4;99999;99999""#),
            "more links than the limit",
        ),
        (&"<zone>".repeat(100_000), "deeper than the limit"),
    ] {
        assert_refused(
            &ideal_pair("", &format!("\n{element}\n")),
            "",
            "platform.xml:4: ",
            cause,
        );
    }
}

#[test]
fn a_wrong_activity_is_located() {
    for (activity, cause) in [
        (r#""kind": "nap""#, "unknown variant `nap`"),
        (r#""kind": "sleep""#, "`seconds` is missing"),
        (r#""kind": "sleep", "seconds": -1"#, "out of range"),
        ("\"kind\": \"sleep\", \"seconds\": -1\n\n", "out of range"),
        (r#""kind": "sleep", "seconds": NaN"#, "a finite number"),
        (
            r#""kind": "exec", "host": "a\b\c", "flops": 1"#,
            "write a backslash",
        ),
        (r#""kind": "sleep", "seconds": "1""#, "invalid type"),
        (r#""kind": "sleep", "seconds": 1,"#, "trailing comma"),
        (
            r#""kind": "sleep", "seconds": 1, "colour": 1"#,
            "unknown field `colour`",
        ),
        (
            r#""kind": "sleep", "seconds": 1, "flops": 1"#,
            "`flops` does not belong",
        ),
        (
            r#""kind": "sleep", "seconds": 1, "after": ["w"]"#,
            "unknown id `w`",
        ),
        (
            r#""kind": "sleep", "seconds": 1}, {"id": "x", "kind": "sleep", "seconds": 1"#,
            "duplicate id",
        ),
        (
            r#""kind": "exec", "host": "q", "flops": 1"#,
            "unknown host or VM `q`",
        ),
        (
            r#""kind": "exec", "host": "a", "flops": 1, "threads": 2, "bound": 1"#,
            "excludes",
        ),
        (
            r#""kind": "comm", "src": "a", "dst": "b", "bytes": 1.5"#,
            "whole number",
        ),
        (
            r#""kind": "comm", "src": "a", "dst": "island", "bytes": 1"#,
            "no route from `a` to `island`",
        ),
        (
            r#""kind": "read", "host": "a", "bytes": 1"#,
            "`a` has no disk",
        ),
        (
            r#""kind": "write", "host": "v", "bytes": 1"#,
            "not a physical host",
        ),
        (
            r#""kind": "sleep", "seconds": 1, "disk": "d""#,
            "`disk` does not belong",
        ),
        (r#""kind": "suspend", "vm": "a""#, "not a VM"),
        (
            r#""kind": "migrate", "vm": "v", "dst": "v""#,
            "not a physical host",
        ),
        (r#""kind": "migrate", "vm": "v", "dst": "b""#, "`ram_bytes`"),
    ] {
        let vms = r#""vms": [{"name": "v", "host": "a"}]"#;
        let workload =
            format!("{{\"activities\": [\r\n\n{{\"id\": \"x\", {activity}}}\n], {vms}}}");
        assert_refused(
            &ideal_pair("", r#"<host id="island" speed="1f"/>"#),
            &workload,
            "workload.json:3: ",
            cause,
        );
    }
}

#[test]
fn a_wrong_workload_file_is_located() {
    for (workload, cause) in [
        ("", "expected `{`"),
        ("{}", "missing field `activities`"),
        (r#"{"activities": []} x"#, "the end of the file"),
        (r#"{"activities": [{"id": "#, "EOF"),
        (r#"{"activities": [], "activities": []}"#, "duplicate field"),
        (r#"{"vms": [{"name": "a", "host": "a"}]}"#, "has this name"),
        (r#"{"vms": [{"name": "v", "host": "v"}]}"#, "no host `v`"),
        (
            &format!("{{\"description\": {}", "[".repeat(100_000)),
            "recursion limit",
        ),
    ] {
        assert_refused(&ideal_pair("", ""), workload, "workload.json:1: ", cause);
    }
}

#[test]
fn a_wrong_cost_is_located() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        "{\"recorded_seconds\": 1,\n\"intervals\": [{\"replay_seconds\": -2\n}]}",
    )
    .unwrap();
    let error = Recording::read(file.path()).unwrap_err().to_string();
    assert!(error.contains(":2: -2 is out of range"), "{error}");
}

#[test]
fn oversized_files_are_refused_unread() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(2 << 30).unwrap();
    assert!(
        Platform::read(file.path())
            .unwrap_err()
            .to_string()
            .ends_with("limit of 64 MiB")
    );
    let error = simulate(
        &platform(&ideal_pair("", "")),
        file.path(),
        &Options::default(),
    )
    .unwrap_err();
    assert!(error.to_string().ends_with("limit of 1024 MiB"));
}
