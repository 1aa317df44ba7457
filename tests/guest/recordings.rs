//! The small recordings that the tests of exports and analyses share.

use crate::harness::Scratch;

/// What `workloads/varied.S` does.
pub const ROUNDS: u64 = 6;
pub const ITERATIONS: u64 = ROUNDS * 2000;
pub const ONLY_VARIED: &str = "--only user --process varied";

/// Runs a workload into `rec`, over several intervals. Gives its output too.
pub fn recorded(workload: &str, options: &str) -> (Scratch, String) {
    let scratch = Scratch::new();
    scratch.workload(workload);
    let ran = scratch
        .run(&format!(
            "run --interval 10ms --out rec {options} -- ./{workload}"
        ))
        .succeeded()
        .verified();
    assert!(ran.number("intervals") >= 3.0, "{}", ran.stderr);
    (scratch, ran.text().into())
}

/// With a stored trace.
pub fn varied() -> Scratch {
    recorded("varied", "").0
}

impl Scratch {
    pub fn export(&self, options: &str) -> Vec<u8> {
        self.run(&format!("export rec --format {options}"))
            .succeeded()
            .stdout
    }

    pub fn export_text(&self, options: &str) -> String {
        String::from_utf8(self.export(options)).unwrap()
    }

    pub fn analyse(&self, options: &str) -> serde_json::Value {
        self.run(&format!("replay rec {options}"))
            .succeeded()
            .verified()
            .json
    }
}

pub fn hex(text: &str) -> u64 {
    u64::from_str_radix(text, 16).unwrap()
}

/// The letter, the address and the size of each line.
pub fn read_lackey(text: &str) -> Vec<(char, u64, u64)> {
    let lines = text.lines().map(|line| {
        let (address, size) = line[3..].split_once(',').unwrap();
        (
            line.trim_start().chars().next().unwrap(),
            hex(address),
            size.parse().unwrap(),
        )
    });
    lines.collect()
}
