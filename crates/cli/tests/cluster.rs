//! The commands of the cluster model, as a user runs them.

use serde_json::{Value, json};
use std::process::Command;

const PLATFORM: &str = r#"<platform version="4.1">
  <cluster id="c" prefix="n" suffix="" radical="0-4" speed="1Gf" core="2" bw="1Gbps" lat="50us"/>
</platform>"#;
const PLANNED: &str =
    "predict --runtime 1h --slowdown 100 --logging 1.08 --downtime 100ms --load 1";

struct Run {
    code: i32,
    stdout: String,
    stderr: String,
    summary: Value,
    folder: tempfile::TempDir,
}

/// Runs in a folder that holds `platform.xml`, and `input` as `input.json`.
fn tracefan(arguments: &str, input: &Value) -> Run {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("platform.xml"), PLATFORM).unwrap();
    std::fs::write(folder.path().join("input.json"), input.to_string()).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_tracefan"));
    let output = command
        .current_dir(&folder)
        .args(arguments.split(' '))
        .args(["--json", "out.json"])
        .output()
        .unwrap();
    let summary = std::fs::read(folder.path().join("out.json"))
        .map_or(Value::Null, |it| serde_json::from_slice(&it).unwrap());
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    Run {
        code: output.status.code().unwrap(),
        stdout,
        stderr,
        summary,
        folder,
    }
}

#[track_caller]
fn assert_figure(run: &Run, pointer: &str, expected: f64, tolerance: f64) {
    assert_eq!(run.code, 0, "{}", run.stderr);
    let got = run
        .summary
        .pointer(pointer)
        .and_then(Value::as_f64)
        .unwrap();
    assert!(
        (got - expected).abs() <= tolerance,
        "{pointer} is {got}, not {expected}"
    );
}

#[test]
fn simulate_prints_finish_times_in_the_order_of_the_file() {
    let workload = json!({"activities": [
        {"id": "z", "kind": "exec", "host": "n0", "flops": 2.5e9},
        {"id": "a", "kind": "sleep", "seconds": 1, "after": ["a"]},
    ]});
    let run = tracefan(
        "simulate platform.xml input.json --paje out.paje",
        &workload,
    );
    assert_eq!(run.stdout, "{\n  \"z\": 2.5,\n  \"a\": null\n}\n");
    assert!(
        run.stderr.contains("deadlock") && run.stderr.contains("`a`"),
        "{}",
        run.stderr
    );
    assert_figure(&run, "/deadlocked", 1.0, 0.0);
    assert!(
        std::fs::read_to_string(run.folder.path().join("out.paje"))
            .unwrap()
            .starts_with("%EventDef")
    );
}

#[test]
fn simulate_reports_a_migration_that_cannot_converge() {
    let workload = json!({
        "vms": [{"name": "v", "host": "n0", "ram_bytes": 1e9, "dirty_intensity": 2, "migration_speed": 1e8}],
        "activities": [
            {"id": "work", "kind": "exec", "host": "v", "flops": 1e20},
            {"id": "move", "kind": "migrate", "vm": "v", "dst": "n1"},
        ],
    });
    let run = tracefan("simulate platform.xml input.json", &workload);
    assert!(run.stdout.contains("\"move\": null"));
    assert!(
        run.stderr
            .contains("`move` failed: the migration does not converge"),
        "{}",
        run.stderr
    );
    let run = tracefan(
        "simulate platform.xml input.json --post-copy 0.5",
        &workload,
    );
    assert_figure(&run, "/migrations/move/seconds", 10.0, 0.01);
}

#[test]
fn predict_has_the_public_keys_and_plots() {
    let run = tracefan(&format!("{PLANNED} --plot curve.svg"), &Value::Null);
    assert_figure(&run, "/speedup", 84.339, 5e-4);
    assert_figure(&run, "/jobs", 89.0, 0.0);
    assert_figure(&run, "/efficiency", 84.339 / 89.0, 1e-5);
    assert_figure(&run, "/interval_seconds", 2.0492, 5e-5);
    assert_figure(&run, "/predicted_seconds", 360_000.0 / 84.339, 0.05);
    assert!(
        run.stdout.contains("84.339") && run.stdout.contains("the producer"),
        "{}",
        run.stdout
    );
    assert!(
        std::fs::read_to_string(run.folder.path().join("curve.svg"))
            .unwrap()
            .starts_with("<svg")
    );
}

#[test]
fn predict_says_when_a_platform_holds_fewer_jobs() {
    let flags = "--platform platform.xml --jobs 8 --working-set 1s=90M,4s=130M --footprint 3G --node-memory 4G";
    let run = tracefan(&format!("{PLANNED} {flags}"), &Value::Null);
    assert_figure(&run, "/speedup", 4.0, 0.05);
    assert_eq!(run.summary["bottleneck"], "memory");
    assert!(
        run.stderr.contains("only 4 of the 8 jobs"),
        "{}",
        run.stderr
    );
}

#[test]
fn predict_takes_the_costs_of_a_recording() {
    let costs = json!({"recorded_seconds": 2, "intervals": [{"replay_seconds": 3, "load_seconds": 1}, {"replay_seconds": 5}]});
    assert_figure(
        &tracefan("predict --costs input.json --jobs 1", &costs),
        "/predicted_seconds",
        9.0,
        0.0,
    );
    assert_figure(
        &tracefan("predict --costs input.json --jobs 2", &costs),
        "/speedup",
        1.6,
        0.0,
    );
}

#[test]
fn admission_takes_its_rates() {
    assert_figure(
        &tracefan("admission --service 210 --migrations 0.4", &Value::Null),
        "/rejection",
        0.028554,
        5e-7,
    );
}

#[test]
fn datacenter_runs_a_scenario() {
    let scenario = json!({
        "datacenters": [{"name": "cloud", "hosts": [{"mips": 100}]}],
        "brokers": [{"name": "user", "vms": [{"mips": 50}], "cloudlets": [{"length_mi": 1000}]}],
    });
    let run = tracefan("datacenter input.json --cloudlets", &scenario);
    assert_figure(&run, "/brokers/0/cloudlets/0/finish", 20.0, 0.0);
    assert_figure(&run, "/datacenters/0/mean_watts", 212.5, 1e-9);
}

#[test]
fn placement_migrates_only_with_a_planner() {
    let migrations = |flags| {
        tracefan(&format!("placement --hosts 16{flags}"), &Value::Null).summary["migrations"]
            .as_u64()
    };
    assert_eq!(migrations(" --planner none"), Some(0));
    assert!(migrations("") > Some(0));
}

#[test]
fn wrong_usage_exits_with_2_and_a_failure_with_1() {
    for (arguments, code, cause) in [
        ("predict --runtime 1h", 2, "--slowdown"),
        (
            "predict --costs input.json --slowdown 3",
            2,
            "cannot be used",
        ),
        (&format!("{PLANNED} --jobs 0"), 2, "--jobs"),
        (&format!("{PLANNED} --interval 0"), 2, "above 0"),
        (&format!("{PLANNED} --transfer pull"), 2, "--platform"),
        ("admission --slots 33", 2, "--slots"),
        ("simulate platform.xml", 2, "WORKLOAD"),
        (
            &format!("{PLANNED} --platform platform.xml --store x"),
            1,
            "no host `x`",
        ),
        ("simulate missing.xml input.json", 1, "missing.xml"),
        ("simulate platform.xml input.json", 1, "input.json:1: "),
        ("datacenter input.json", 1, "input.json:1: "),
    ] {
        let run = tracefan(arguments, &Value::Null);
        assert!(
            run.code == code && run.stderr.contains(cause),
            "{arguments}: {} {}",
            run.code,
            run.stderr
        );
    }
}
