//! The analyses that run inside the consumers.

#[allow(dead_code)]
#[path = "../../examples/page-faults/src/main.rs"]
mod example;

use crate::{
    harness::{Scratch, engines},
    recordings::{ITERATIONS, ONLY_VARIED, ROUNDS, hex, read_lackey, recorded, varied},
};
use serde_json::{Value, json};
use std::{collections::HashSet, fs};
use tracefan_replay::{Recording, Replay};

fn rows(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().unwrap().iter()
}

fn sum<'a>(rows: impl Iterator<Item = &'a Value>, key: &str) -> u64 {
    rows.map(|row| row[key].as_u64().unwrap()).sum()
}

#[test]
fn results_depend_on_neither_jobs_nor_loading() {
    let (scratch, _) = recorded("tasks", "");
    let keys = ["mix", "profile", "syscalls", "cache", "working_sets"];
    let all = keys
        .map(|key| format!("--analysis {}", key.replace('_', "-")))
        .join(" ");
    let [one, many] = ["--jobs 1", "--jobs 4 --load full"]
        .map(|how| scratch.analyse(&format!("{all} --warm-up 20k {how}")));
    for key in keys {
        assert!(!one[key].is_null() && one[key] == many[key], "{key}");
    }
}

#[test]
fn the_mix_of_a_known_program_is_exact() {
    let mix = &varied().analyse(&format!("--analysis mix {ONLY_VARIED}"))["mix"];
    assert_eq!(mix["instructions"], 15 + 22 * ITERATIONS + 20 * ROUNDS);
    assert_eq!(mix["kernel"], 0);
    assert_eq!(mix["mnemonics"]["movups"], 2 * ITERATIONS);
    assert_eq!(mix["mnemonics"]["stosb"], 2 * ROUNDS);
    assert_eq!(mix["conditional_branches"], ITERATIONS + ROUNDS);
    assert_eq!(mix["calls"], 2 * ITERATIONS + ROUNDS);
    assert_eq!(mix["reads"], 10 * ITERATIONS + 702 * ROUNDS);
    assert_eq!(mix["writes"], 10 * ITERATIONS + 5704 * ROUNDS);
}

#[test]
fn the_profile_gives_every_instruction_to_its_function() {
    let json = varied().analyse("--analysis profile");
    let of = |function: &str| {
        sum(
            rows(&json["profile"]).filter(|row| row["function"] == function),
            "instructions",
        )
    };
    assert_eq!(
        [of("sweep"), of("exchange")],
        [8 * ITERATIONS, 6 * ITERATIONS]
    );
    assert!(of("handle_mm_fault") > 0 && of("do_nanosleep") > 0);
    assert_eq!(
        json["instructions"],
        sum(rows(&json["profile"]), "instructions")
    );
    let nameless = rows(&json["profile"])
        .filter(|row| row["object"] == "[kernel]" && row["function"] == "[unknown]");
    assert!(sum(nameless, "instructions") * 1000 < json["instructions"].as_u64().unwrap());
}

fn build_library(scratch: &Scratch, body: &str) {
    scratch.write("library.c", format!("int in_library(int x) {{ {body} }}"));
    scratch.on_host(&["cc", "-shared", "-fPIC", "library.c", "-o", "libhot.so"]);
}

/// Records a position-independent program that calls into a shared library.
fn record_with_library() -> Scratch {
    let scratch = Scratch::new();
    build_library(&scratch, "return x + 1;");
    scratch.write(
        "program.c",
        "int in_library(int); static int in_program(int x) { return in_library(x); }
         int main(void) { for (int x = 0; x < 5000;) x = in_program(x); }",
    );
    let path = format!("-Wl,-rpath,{}", scratch.path("").display());
    scratch.on_host(&[
        "cc",
        "-fPIE",
        "-pie",
        "-Wl,-z,now",
        "program.c",
        "-o",
        "program",
        "-L.",
        "-lhot",
        &path,
    ]);
    scratch.run("record --out rec -- ./program").succeeded();
    scratch
}

fn folded(scratch: &Scratch) -> Vec<(String, u64)> {
    scratch.analyse("--analysis profile");
    let text = fs::read_to_string(scratch.path("rec/profile.folded")).unwrap();
    let lines = text.lines().map(|line| line.rsplit_once(' ').unwrap());
    lines
        .map(|(stack, count)| (stack.into(), count.parse().unwrap()))
        .collect()
}

#[test]
fn the_profile_names_functions_of_pie_and_shared_libraries() {
    let stacks = folded(&record_with_library());
    for expected in [
        ";main;in_program;in_library@plt;in_library",
        ";main;in_program",
    ] {
        assert!(
            stacks
                .iter()
                .any(|(stack, count)| stack.ends_with(expected) && count % 5000 == 0),
            "{expected}: {stacks:?}"
        );
    }
}

#[test]
fn a_function_of_a_stripped_program_is_known_by_its_address() {
    let scratch = record_with_library();
    let symbols = String::from_utf8(scratch.on_host(&["nm", "program"])).unwrap();
    let address = hex(symbols
        .lines()
        .find_map(|line| line.strip_suffix(" t in_program"))
        .unwrap());
    let named = folded(&scratch)
        .into_iter()
        .find(|(stack, _)| stack.ends_with("in_program"))
        .unwrap();
    scratch.on_host(&["strip", "program"]);
    let name = format!(";program[{address:#x}]");
    assert!(
        folded(&scratch)
            .iter()
            .any(|(stack, count)| stack.ends_with(&name) && *count == named.1)
    );
}

#[test]
fn a_library_that_was_rebuilt_lends_no_names() {
    let scratch = record_with_library();
    build_library(&scratch, "return x * x * x - 7;");
    let stacks = folded(&scratch);
    assert!(
        !stacks
            .iter()
            .any(|(stack, _)| stack.ends_with("in_library"))
    );
    assert!(
        stacks
            .iter()
            .any(|(stack, count)| stack.ends_with(";libhot.so") && *count > 5000)
    );
}

#[test]
fn a_name_from_the_guest_cannot_add_frames_or_steer_the_terminal() {
    let (scratch, _) = recorded("tasks", "");
    let stacks = folded(&scratch);
    assert!(
        stacks
            .iter()
            .any(|(stack, _)| stack.starts_with("<img src=x>: "))
    );
    assert!(
        !stacks
            .iter()
            .any(|(stack, _)| stack.contains("<img src=x>;") || stack.contains('\x1b'))
    );
    let ran = scratch.run("replay rec --analysis syscalls").succeeded();
    assert!(
        ran.text().contains("<img src=x>") && !ran.text().contains('\x1b'),
        "{}",
        ran.text()
    );
}

#[test]
fn system_calls_are_counted_with_their_instructions_across_intervals() {
    let scratch = varied();
    let json = scratch.analyse("--analysis syscalls --process varied");
    let mut calls: Vec<_> = rows(&json["syscalls"])
        .map(|row| {
            (
                row["name"].as_str().unwrap(),
                row["calls"].as_u64().unwrap(),
            )
        })
        .collect();
    calls.sort_unstable();
    assert_eq!(calls, [("exit", 1), ("mmap", 1), ("nanosleep", ROUNDS)]);

    // The count starts at the call's function. An interrupt may come before that, so the entry has no fixed length.
    let within = scratch.export_text("text --process varied --function __x64_sys_nanosleep");
    let handler = within.lines().find_map(|line| {
        match line.split_whitespace().take(3).collect::<Vec<_>>()[..] {
            [_, "k", address] => Some(address),
            _ => None,
        }
    });
    let mut in_sleep = false;
    let mut expected = 0;
    for line in scratch.export_text("text --process varied").lines() {
        match line.split_whitespace().take(3).collect::<Vec<_>>()[..] {
            [_, "u", _] => in_sleep = false,
            [_, "k", address] if Some(address) == handler => {
                in_sleep = true;
                expected += 1;
            }
            [_, "k", ..] if !line.ends_with("...") => expected += u64::from(in_sleep),
            _ => {}
        }
    }
    let counted = sum(
        rows(&json["syscalls"]).filter(|row| row["name"] == "nanosleep"),
        "instructions",
    );
    assert_eq!(counted, expected);
}

#[test]
fn the_exact_working_set_is_within_the_recorded_one() {
    for engine in engines() {
        let (scratch, _) = recorded("tasks", &format!("--engine {engine}"));
        let sets = &scratch.analyse("--analysis working-sets")["working_sets"];
        for row in rows(&sets["intervals"]) {
            let [read, written, total, recorded] =
                ["read", "written", "total", "recorded"].map(|key| row[key].as_u64().unwrap());
            assert!(
                row["outside_recorded"] == 0 && total <= recorded,
                "{engine}: {row}"
            );
            assert!(
                read.max(written) <= total && total <= read + written,
                "{engine}: {row}"
            );
        }
        assert!(
            sum(rows(&sets["intervals"]), "written") > 100 && sets["fit"]["a"].is_f64(),
            "{sets}"
        );
    }
}

#[test]
fn the_exact_working_set_has_the_pages_of_the_export() {
    let scratch = varied();
    let sets = &scratch.analyse(&format!("--analysis working-sets {ONLY_VARIED}"))["working_sets"];
    for row in rows(&sets["intervals"]).filter(|row| row["total"] != 0) {
        let number = row["interval"].as_u64().unwrap();
        let export = |how| {
            read_lackey(&scratch.export_text(&format!(
                "lackey {how} {ONLY_VARIED} --intervals {number}..{}",
                number + 1
            )))
        };
        let stores = export("")
            .into_iter()
            .filter(|&(kind, ..)| "SM".contains(kind));
        let written: HashSet<_> = stores
            .flat_map(|(_, address, size)| [address >> 12, (address + size - 1) >> 12])
            .collect();
        assert_eq!(row["written"], written.len(), "{row}");
        // The export has only the frame of an access's first byte. The last may be in the zero page, or in a
        // page that the sweep reaches in the next interval.
        let frames: HashSet<_> = export("--physical")
            .into_iter()
            .map(|(_, address, _)| address >> 12)
            .collect();
        assert!(
            (frames.len()..=frames.len() + 2).contains(&(row["total"].as_u64().unwrap() as usize)),
            "{row}"
        );
    }
}

#[test]
fn the_example_analysis_counts_the_page_faults_of_the_export() {
    let scratch = varied();
    let mut faults = example::PageFaults::default();
    Replay::new(&Recording::open(scratch.path("rec")).unwrap())
        .run(&mut faults)
        .unwrap();
    let expected = scratch
        .export_text("text --process varied")
        .matches("# exception 14\n")
        .count() as u64;
    assert!(
        expected > 128 && faults.by_process["varied"] == expected,
        "{:?}",
        faults.by_process
    );
}

#[test]
fn the_interrupts_are_those_of_the_export_also_when_resumed() {
    let scratch = varied();
    let text = scratch.export_text("text --process varied");
    let faults = text.matches("# exception 14\n").count();
    let options = "--analysis interrupts --process varied";
    scratch.analyse(&format!("{options} --intervals 1.."));
    let results = scratch.analyse(&format!("{options} --resume"));
    assert!(results["resumed"] != 0 && faults > 0);
    let counted = json!({"process": "varied", "vector": 14, "count": faults});
    let interrupts = results["interrupts"].as_array().unwrap();
    assert!(interrupts.contains(&counted), "{interrupts:?}");
}
