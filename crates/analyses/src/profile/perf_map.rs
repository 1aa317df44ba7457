//! The names that a runtime gives to the code that it generates.
//!
//! It writes them to `/tmp/perf-PID.map`, which stays in the guest. So they are taken from the calls that write them.

use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use tracefan_trace::{Privilege, guest::Guest};

const SYSCALL: [u8; 2] = [0x0f, 0x05];
const WRITE: u64 = 1;
/// No more is kept of one map.
const MAX_BYTES: u64 = 64 << 20;

/// A place in generated code.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Generated {
    pub pid: u32,
    pub address: u64,
}

/// For each process, what was written at each position of its map.
#[derive(Default, Serialize, Deserialize)]
pub struct PerfMaps(BTreeMap<u32, BTreeMap<u64, Vec<u8>>>);

fn pid_of_map(name: &[u8]) -> Option<u32> {
    let digits = name.strip_prefix(b"perf-")?.strip_suffix(b".map")?;
    str::from_utf8(digits).ok()?.parse().ok()
}

/// The start, the size and the name.
fn parse_line(line: &str) -> Option<(u64, u64, &str)> {
    let hex = |text: &str| u64::from_str_radix(text.trim_start_matches("0x"), 16).ok();
    let (start, rest) = line.split_once(' ')?;
    let (size, name) = rest.split_once(' ')?;
    Some((hex(start)?, hex(size)?, name.trim())).filter(|(_, _, name)| !name.is_empty())
}

impl PerfMaps {
    /// Takes what the guest is about to write, if that goes to a map. It may be called twice at one place.
    pub fn note_write(&mut self, guest: Guest) -> Option<()> {
        let registers = guest.registers();
        let may_write = guest.privilege() == Privilege::User && registers.rax == WRITE;
        if !may_write || guest.read(registers.rip, SYSCALL.len())? != SYSCALL {
            return None;
        }
        let (name, position) = guest.open_file(registers.rdi as u32)?;
        let pid = pid_of_map(&name)?;
        let len = registers.rdx.min(MAX_BYTES.checked_sub(position)?);
        let bytes = guest.read(registers.rsi, len as usize)?;
        self.put(pid, position, bytes);
        Some(())
    }

    /// A write replaces all from its position on, as when the map is made anew.
    fn put(&mut self, pid: u32, position: u64, bytes: Vec<u8>) {
        let parts = self.0.entry(pid).or_default();
        parts.split_off(&position);
        if let Some(mut last) = parts.last_entry() {
            let len = position - last.key();
            last.get_mut().truncate(len as usize);
        }
        parts.insert(position, bytes);
    }

    pub fn add(&mut self, later: Self) {
        for (pid, parts) in later.0 {
            for (position, bytes) in parts {
                self.put(pid, position, bytes);
            }
        }
    }

    /// The names of those `places` that have one. Where code was replaced, the last line holds.
    pub fn names(&self, places: &[Generated]) -> BTreeMap<Generated, String> {
        let mut unnamed = BTreeSet::from_iter(places.iter().copied());
        let mut names = BTreeMap::new();
        for (&pid, parts) in &self.0 {
            let bytes = Vec::from_iter(parts.values().flatten().copied());
            let text = String::from_utf8_lossy(&bytes);
            for (start, size, name) in text.lines().rev().filter_map(parse_line) {
                let at = |address| Generated { pid, address };
                let covered = unnamed.range(at(start)..at(start.saturating_add(size)));
                for place in Vec::from_iter(covered.copied()) {
                    unnamed.remove(&place);
                    names.insert(place, name.to_owned());
                }
            }
        }
        names
    }
}

#[test]
fn a_map_is_put_together_from_its_writes_and_its_last_line_holds() {
    let mut maps = PerfMaps::default();
    maps.put(7, 0, b"100 20 old\n0x200 0x8 with ".into());
    for _ in 0..2 {
        maps.put(
            7,
            26,
            b"spaces\r\nno line\n110 ffffffffffffffff\n110 4 new\n".into(),
        );
    }
    let places = [(7, 0x100), (7, 0x110), (7, 0x207), (7, 0x208), (8, 0x100)];
    let places = places.map(|(pid, address)| Generated { pid, address });
    let names = maps.names(&places);
    let found = places.map(|place| names.get(&place).map(String::as_str));
    assert_eq!(
        found,
        [Some("old"), Some("new"), Some("with spaces"), None, None]
    );
}
