//! The network model, profiles, dead ends and the Paje trace.

use crate::support::*;
use tracefan_model::Failure;
use tracefan_model::workload::{Fate, Options};

const TRANSFER: &str =
    r#"{"activities": [{"id": "x", "kind": "comm", "src": "a", "dst": "b", "bytes": 1e8}]}"#;
const TWO_SECONDS: &str =
    r#"{"activities": [{"id": "x", "kind": "exec", "host": "a", "flops": 2e9}]}"#;

#[test]
fn one_link_under_lv08_and_cm02() {
    for (model, expected) in [("LV08", 0.867280), ("CM02", 0.8401)] {
        let config = format!(r#"<config><prop id="network/model" value="{model}"/></config>"#);
        let xml = pair_xml(&config, "", r#"bandwidth="125MBps" latency="100us""#, "");
        assert_finishes(fates(&xml, TRANSFER)[0], expected);
    }
}

#[test]
fn the_constant_model_needs_no_link() {
    let xml = r#"<platform><config><prop id="network/model" value="Constant"/></config>
        <zone id="z" routing="None"><host id="a" speed="1f"/><host id="b" speed="1f"/></zone></platform>"#;
    assert_finishes(fates(xml, TRANSFER)[0], 13.01);
}

#[test]
fn a_flow_follows_a_rising_bandwidth() {
    let xml = ideal_pair("", &trace("BANDWIDTH", "l", "0.4 500e6"));
    assert_finishes(fates(&xml, TRANSFER)[0], 0.5);
}

#[test]
fn a_speed_of_zero_holds_work_until_the_profile_recovers() {
    let xml = ideal_pair("", &trace("SPEED", "a", "1 0\n11 1"));
    assert_finishes(fates(&xml, TWO_SECONDS)[0], 12.0);
}

#[test]
fn a_profile_that_never_recovers_is_a_deadlock() {
    let xml = ideal_pair("", &trace("SPEED", "a", "PERIODICITY 1\n0.5 0"));
    assert_eq!(fates(&xml, TWO_SECONDS), [Fate::Deadlocked]);
}

#[test]
fn a_profile_that_would_tick_for_ever_is_given_up() {
    let xml = ideal_pair("", &trace("LATENCY", "l", "PERIODICITY 1e-15\n0 0"));
    let error = try_files(xml.as_bytes(), TWO_SECONDS.as_bytes(), &Options::default()).unwrap_err();
    assert!(error.to_string().contains("profile changes"), "{error}");
}

#[test]
fn host_links_join_a_cluster_zone() {
    let xml = format!(
        r#"<platform>{IDEAL}<zone id="z" routing="Cluster"><host id="a" speed="1f"/><host id="b" speed="1f"/>
        <link id="la" bandwidth="50MBps" latency="1s" sharing_policy="SPLITDUPLEX"/><link id="lb" bandwidth="1MBps"/>
        <host_link id="a" up="la_UP" down="la_DOWN"/><host_link id="b" up="la_DOWN" down="lb"/>
        <backbone id="bb" bandwidth="1GBps" latency="0.5s"/></zone></platform>"#
    );
    assert_finishes(fates(&xml, TRANSFER)[0], 101.5);
}

#[test]
fn failures_and_cycles_are_told_apart() {
    let workload = r#"{"vms": [{"name": "v", "host": "a"}], "activities": [
        {"id": "egg", "kind": "sleep", "seconds": 1, "after": ["hen"]},
        {"id": "hen", "kind": "sleep", "seconds": 1, "after": ["egg"]},
        {"id": "wake", "kind": "resume", "vm": "v"},
        {"id": "next", "kind": "sleep", "seconds": 1, "after": ["wake"]},
        {"id": "stop", "kind": "suspend", "vm": "v", "start": 1},
        {"id": "work", "kind": "exec", "host": "v", "flops": 5e9}]}"#;
    let stuck = Fate::Deadlocked;
    let failed = Fate::Failed(Failure::VmState);
    assert_eq!(
        fates(&ideal_pair("", ""), workload),
        [
            stuck,
            stuck,
            failed,
            Fate::Skipped,
            Fate::Finished(1.0),
            stuck
        ]
    );
}

#[test]
fn a_join_is_skipped_whether_its_other_branch_ends_before_or_after_the_failure() {
    for seconds in [1, 3] {
        let workload = format!(
            r#"{{"vms": [{{"name": "v", "host": "a"}}], "activities": [
            {{"id": "fails", "kind": "resume", "vm": "v", "start": 2}},
            {{"id": "other", "kind": "sleep", "seconds": {seconds}}},
            {{"id": "join", "kind": "sleep", "seconds": 1, "after": ["fails", "other", "other"]}}]}}"#
        );
        assert_eq!(
            fates(&ideal_pair("", ""), &workload)[1..],
            [Fate::Finished(seconds.into()), Fate::Skipped]
        );
    }
}

#[test]
fn flows_of_different_weight_stop_rising_when_a_fatpipe_is_full() {
    let workload = r#"{"activities": [
        {"id": "near", "kind": "comm", "src": "a", "dst": "b", "bytes": 1e9},
        {"id": "far", "kind": "comm", "src": "a", "dst": "c", "bytes": 1e9}]}"#;
    // Each latency rounds in another way.
    for micros in 1..40 {
        let far = format!(
            r#"<host id="c" speed="1f"/><link id="m" bandwidth="1GBps" latency="{micros}us"/>
            <route src="a" dst="c"><link_ctn id="l"/><link_ctn id="m"/></route>"#
        );
        let pipe = format!(r#"bandwidth="100MBps" latency="{micros}us" sharing_policy="FATPIPE""#);
        let Fate::Finished(date) = fates(&pair_xml(IDEAL, "", &pipe, &far), workload)[1] else {
            panic!()
        };
        assert_near(date, 15.0, 1e-3);
    }
}

#[test]
fn the_paje_trace_integrates_to_the_work_done() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut options = Options::default();
    options.paje = Some(file.path().into());
    let workload = r#"{"activities": [
        {"id": "x", "kind": "comm", "src": "a", "dst": "b", "bytes": 1e8, "start": 1},
        {"id": "y", "kind": "exec", "host": "a", "flops": 3e9, "bound": 5e8},
        {"id": "z", "kind": "exec", "host": "a", "flops": 1e9, "after": ["x"]}]}"#;
    try_files(ideal_pair("", "").as_bytes(), workload.as_bytes(), &options).unwrap();
    let text = std::fs::read_to_string(file.path()).unwrap();
    assert!(
        text.contains(
            "%EventDef PajeSetVariable 3\n% Time date\n% Type string\n% Container string\n"
        )
    );
    let lines: Vec<Vec<_>> = text.lines().map(|line| line.split(' ').collect()).collect();
    let dates = lines
        .iter()
        .filter(|it| ["2", "3", "4"].contains(&it[0]))
        .map(|it| it[1].parse::<f64>().unwrap());
    assert!(dates.is_sorted());
    for (name, variable, expected) in [
        ("\"a\"", "speed_used", 4e9),
        ("\"l\"", "bandwidth_used", 1e8),
    ] {
        let alias = lines
            .iter()
            .find(|it| it[0] == "2" && it[5] == name)
            .unwrap()[2];
        let sets = lines
            .iter()
            .filter(|it| it[0] == "3" && it[2] == variable && it[3] == alias);
        let steps: Vec<[f64; 2]> = sets
            .map(|it| [it[1], it[4]].map(|number| number.parse().unwrap()))
            .collect();
        assert_near(
            steps
                .windows(2)
                .map(|it| it[0][1] * (it[1][0] - it[0][0]))
                .sum(),
            expected,
            1.0,
        );
    }
}
