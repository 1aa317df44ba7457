//! The cache analysis against another simulator, against known counts, and against its own sequential result.

use crate::{harness::Scratch, recordings::varied};
use serde_json::Value;
use std::fmt::Write;
use tracefan_replay::{Event, Trace};

/// As in `pycachesim_misses.py`. They are small, so that every level evicts.
pub const CACHES: &str =
    "--analysis cache --cache l1i=4K:2,l1d=8K:4,l2=64K:8,l3=192K:12,itlb=8:2,dtlb=16:4,stlb=64:4";
const LEVELS: [&str; 7] = ["l1i", "l1d", "l2", "l3", "itlb", "dtlb", "stlb"];

/// Like lackey's trace, with the address space in the top bits of each address of user mode.
fn tagged_virtual_trace(scratch: &Scratch) -> String {
    let (mut text, mut roots, mut space) = (String::new(), Vec::new(), 0);
    let trace = Trace::open(scratch.path("rec")).unwrap();
    let read = trace.for_each(|event| {
        let (kind, address, size) = match event {
            Event::Instruction(it) | Event::PartialInstruction(it) => {
                ("I ", it.address, it.bytes.len())
            }
            Event::Access(it) => (" L", it.address, it.size as usize),
            Event::AddressSpace { root, .. } => {
                roots.push(root >> 12);
                space = roots.iter().position(|&it| it == root >> 12).unwrap() as u64 + 1;
                return;
            }
            _ => return,
        };
        let tag = if address >> 63 == 0 { space } else { 0 };
        writeln!(
            text,
            "{kind} {:x},{size}",
            (address % (1 << 48)) | tag << 48
        )
        .unwrap();
    });
    read.map(|()| text).unwrap()
}

#[test]
fn the_misses_are_those_of_pycachesim() {
    let scratch = varied();
    scratch.export("lackey --physical --output caches");
    scratch.write("tlbs", tagged_virtual_trace(&scratch));
    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tests/guest/pycachesim_misses.py"
    );
    let ours = scratch.analyse(CACHES);
    assert!(ours["intervals"].as_u64() > Some(2));
    for kind in ["caches", "tlbs"] {
        let theirs: Value =
            serde_json::from_slice(&scratch.on_host(&["python3", script, kind, kind])).unwrap();
        assert!(theirs.as_object().unwrap().len() >= 3);
        for (level, misses) in theirs.as_object().unwrap() {
            assert!(*misses != 0, "{level}");
            assert_eq!(ours["cache"][level]["misses"], *misses, "{level}");
        }
    }
}

#[test]
fn the_counts_are_those_of_one_core_whatever_the_levels() {
    let scratch = varied();
    for levels in [
        "",
        ",l1d=none,itlb=none",
        ",l1i=none,l2=none,dtlb=none,stlb=none",
        ",line=256,l1d=8K:1",
    ] {
        let counts = |how| scratch.analyse(&format!("{CACHES}{levels} {how}"))["cache"].take();
        let parallel = counts("");
        assert_eq!(parallel, counts("--warm-up full"), "{levels}");
        assert_eq!(parallel, counts("--warm-up 5k"), "{levels}");
    }
}

#[test]
fn the_parts_of_a_run_add_up_to_the_whole() {
    let scratch = varied();
    let whole = scratch.analyse(CACHES);
    let cut = whole["instructions"].as_u64().unwrap() * 2 / 3;
    // The short ones start and end within blocks.
    let borders = [0, cut, cut + 1, cut + 3, cut + 1000];
    let mut ranges = Vec::from_iter(
        borders
            .windows(2)
            .map(|it| format!("--instructions {}..{}", it[0], it[1])),
    );
    ranges.push(format!("--instructions {}..", cut + 1000));
    for filters in [vec!["--only user".into(), "--only kernel".into()], ranges] {
        let parts = Vec::from_iter(
            filters
                .iter()
                .map(|it| scratch.analyse(&format!("{CACHES} {it}"))),
        );
        for level in LEVELS {
            for key in ["accesses", "misses", "write_backs"] {
                let count = |json: &Value| json["cache"][level][key].as_u64().unwrap();
                assert_eq!(
                    parts.iter().map(count).sum::<u64>(),
                    count(&whole),
                    "{level} {key} {filters:?}"
                );
            }
        }
    }
}

#[test]
fn intervals_before_a_range_serve_only_the_caches() {
    let scratch = varied();
    let last = scratch.analyse("")["instructions"].as_u64().unwrap() - 1000;
    let others =
        format!("--analysis working-sets --analysis trace --force --instructions {last}..");
    let first_trace = || {
        Trace::open(scratch.path("rec")).unwrap().parts().unwrap()[0]
            .filter
            .clone()
    };
    let before = first_trace();
    let alone = scratch.analyse(&others);
    for how in ["", "--resume"] {
        let both = scratch.analyse(&format!("{others} --analysis cache {how}"));
        assert!(both["intervals"].as_u64() > alone["intervals"].as_u64());
        for key in ["working_sets", "trace_bytes"] {
            assert!(!alone[key].is_null() && both[key] == alone[key], "{key}");
        }
    }
    assert_eq!(first_trace(), before);
}

fn of_function(case: &str, function: &str) -> Value {
    let scratch = Scratch::new();
    scratch.case(&format!("analyses/{case}"), "-O2");
    scratch
        .run(&format!("record --interval 5ms --out rec -- ./{case}"))
        .succeeded();
    scratch.analyse(&format!(
        "--analysis cache --function {function} --only user"
    ))["cache"]
        .take()
}

#[test]
fn a_function_misses_what_other_code_has_evicted() {
    // Cachegrind has 256,000. It lacks the kernel, which brings the first round's lines in when it clears their pages.
    let misses = of_function("victim", "victim")["l1d"]["misses"]
        .as_u64()
        .unwrap();
    assert!((255_744..256_100).contains(&misses), "{misses}");
}

#[test]
fn the_last_level_keeps_its_lines_from_one_interval_to_the_next() {
    let cache = of_function("walks", "walk");
    let misses = |level: &str| cache[level]["misses"].as_u64().unwrap();
    assert!(misses("l2") > 1_800_000, "{cache}");
    // Frames are not contiguous, so some sets overflow.
    assert!(misses("l3") < misses("l2") / 4, "{cache}");
}
