//! The export for Ramulator 2, beside that for version 1.

use crate::recordings::varied;

#[test]
fn ramulator2_has_version_1s_requests_as_loads_and_stores() {
    let scratch = varied();
    let caches = "--cache l2=64K:4,l3=none";
    let first = scratch.export_text(&format!("ramulator {caches}"));
    let expected = first.lines().map(|line| match line.split_once(' ') {
        Some((address, "R")) => format!("LD {address}\n"),
        Some((address, "W")) => format!("ST {address}\n"),
        _ => panic!("{line}"),
    });
    let second = scratch.export_text(&format!("ramulator2 {caches}"));
    assert!(second.contains("LD 0x") && second.contains("ST 0x"));
    assert!(second == expected.collect::<String>());
}
