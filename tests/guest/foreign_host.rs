//! A recording replays on a CPU of another make, for which QEMU's Haswell stands in.

use crate::harness::{Scratch, engines};
use std::process::Command;

#[test]
fn approximations_transcendentals_and_sha_replay_on_an_emulated_haswell() {
    let scratch = Scratch::new();
    scratch.case("rsqrt", "-O1");
    scratch.case("host_results", "-O1");
    let script = "./rsqrt; ./host_results";
    let expected = scratch.on_host(&["sh", "-c", script]);
    for engine in engines() {
        let mut record = scratch.command(&format!(
            "record --engine {engine} --force --out rec -- sh -c"
        ));
        assert_eq!(
            scratch.finish(record.arg(script)).succeeded().stdout,
            expected
        );
        let mut replay = Command::new(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/../../tools/foreign-host"
        ));
        replay
            .current_dir(scratch.path(""))
            .arg(env!("CARGO_BIN_EXE_tracefan"));
        scratch
            .finish(replay.args(["--json", "summary.json", "replay", "rec"]))
            .succeeded()
            .verified();
    }
}
