//! The profile's call stacks, and the names in them.

use crate::harness::Scratch;
use serde_json::Value;
use std::{collections::BTreeMap, fs};

const CASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/cases");

fn recorded(arguments: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.on_host(&[
        "cc",
        "-O2",
        "-g",
        "-static",
        &format!("{CASES}/stacks.c"),
        "-o",
        "stacks",
    ]);
    let ran = scratch.run(&format!(
        "record --interval 10ms --out rec -- ./stacks {arguments}"
    ));
    assert!(ran.succeeded().number("intervals") >= 4.0);
    scratch
}

fn row<'a>(json: &'a Value, function: &str) -> &'a Value {
    let mut rows = json["profile"].as_array().unwrap().iter();
    rows.find(|row| row["function"] == function)
        .unwrap_or_else(|| panic!("no {function}"))
}

/// The inclusive count of each function, as Valgrind's own reader gives it.
fn annotated(scratch: &Scratch, file: &str) -> BTreeMap<String, u64> {
    let flags = [
        "--inclusive=yes",
        "--threshold=100",
        "--auto=no",
        "--show-percs=no",
    ];
    let text = scratch.on_host(&[&["callgrind_annotate"], &flags[..], &[file]].concat());
    let text = String::from_utf8(text).unwrap();
    let rows = text.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        let count = words.next()?.replace(',', "").parse().ok()?;
        Some((words.next()?.rsplit_once(':')?.1.to_owned(), count))
    });
    rows.collect()
}

fn folded(scratch: &Scratch) -> Vec<String> {
    let text = fs::read_to_string(scratch.path("rec/profile.folded")).unwrap();
    let stacks = text.lines().map(|line| line.rsplit_once(' ').unwrap().0);
    stacks.map(String::from).collect()
}

#[test]
fn inclusive_counts_equal_those_of_callgrind() {
    let scratch = recorded("");
    scratch.on_host(&[
        "valgrind",
        "-q",
        "--tool=callgrind",
        "--callgrind-out-file=theirs",
        "./stacks",
    ]);
    let json = scratch.analyse("--analysis profile --only user --process stacks");
    let theirs = annotated(&scratch, "theirs");
    let ours = annotated(&scratch, "rec/callgrind.out");
    for function in [
        "main",
        "descend",
        "first_tail",
        "second_tail",
        "leaf",
        "escape",
        "dive",
    ] {
        assert_eq!(
            row(&json, function)["inclusive"],
            theirs[function],
            "{function}"
        );
        assert_eq!(ours[function], theirs[function], "{function}");
    }
    assert_eq!(row(&json, "descend")["calls"], 9);
    assert_eq!(row(&json, "leaf")["calls"], 12);
}

#[test]
fn stacks_reach_from_main_into_the_kernel_across_intervals_signals_and_forks() {
    let scratch = recorded("all");
    let json = scratch.analyse("--analysis profile --process stacks");
    let stacks = folded(&scratch);
    let ending_in = |function: &str| -> Vec<&str> {
        let stacks = stacks
            .iter()
            .filter(|it| it.ends_with(&format!(";{function}")));
        stacks
            .map(|it| it.split_once(";main;").map_or(&it[..], |parts| parts.1))
            .collect()
    };
    let mut leaves = ending_in("leaf");
    let in_handler = leaves.iter().position(|it| it.ends_with(";handler;leaf"));
    assert!(leaves.remove(in_handler.unwrap()).starts_with("raise;"));
    leaves.sort_unstable();
    let expected = [
        "descend;descend;descend;first_tail;second_tail;leaf",
        "descend;descend;first_tail;second_tail;leaf",
        "descend;first_tail;second_tail;leaf",
        "escape;leaf",
        "split;leaf",
    ];
    assert_eq!(leaves, expected);
    let sleeps = ending_in("do_nanosleep");
    assert_eq!(sleeps.len(), 2, "{sleeps:?}");
    for (stack, start) in sleeps.iter().zip([
        "descend;descend;descend;usleep;",
        "escape;dive;dive;dive;dive;usleep;",
    ]) {
        assert!(
            stack.starts_with(start) && stack.contains(";do_syscall_64;"),
            "{stack}"
        );
    }
    let faults = ending_in("handle_mm_fault");
    assert!(
        faults
            .iter()
            .any(|it| it.contains(";asm_exc_page_fault;exc_page_fault;"))
    );
    assert!(
        !faults.iter().any(|it| it.contains("error_entry")),
        "{faults:?}"
    );
    let deepest = stacks
        .iter()
        .max_by_key(|it| it.matches(';').count())
        .unwrap();
    assert!(deepest.matches(';').count() < 80, "{deepest}");

    // A host that lacks the program leaves its names to the merge.
    scratch.run("pack rec --out bundle").succeeded();
    fs::rename(scratch.path("stacks"), scratch.path("away")).unwrap();
    scratch
        .run("replay bundle --analysis profile --process stacks")
        .succeeded();
    fs::rename(scratch.path("away"), scratch.path("stacks")).unwrap();
    let merged = scratch.run("merge rec bundle").succeeded().json;
    for function in ["descend", "leaf", "first_tail"] {
        for key in ["instructions", "inclusive"] {
            assert_eq!(
                row(&merged, function)[key],
                row(&json, function)[key],
                "{function}"
            );
        }
    }
}

#[test]
fn exports_show_functions_and_source_lines() {
    let scratch = recorded("");
    let flags = "--symbols --process stacks";
    let text = scratch.export_text(&format!("text {flags} --only user"));
    let in_leaf: Vec<_> = text
        .lines()
        .filter(|line| line.contains("; leaf "))
        .collect();
    let json = scratch.analyse("--analysis profile --process stacks");
    assert_eq!(row(&json, "leaf")["instructions"], in_leaf.len());
    assert!(
        in_leaf.iter().any(|line| line.ends_with("stacks.c:15")),
        "{}",
        in_leaf[0]
    );

    let file: Value =
        serde_json::from_slice(&scratch.export(&format!("perfetto {flags}"))).unwrap();
    let events = file["traceEvents"].as_array().unwrap();
    for function in ["first_tail", "leaf", "usleep", "do_nanosleep"] {
        let slices = events
            .iter()
            .filter(|it| it["cat"] == "function" && it["name"] == function);
        let length: u64 = slices
            .map(|it| it["args"]["instructions"].as_u64().unwrap())
            .sum();
        assert_eq!(row(&json, function)["inclusive"], length, "{function}");
    }
    scratch
        .run("export rec --format lackey --symbols")
        .failed(1, &["--symbols"]);
}

fn profile_of(scratch: &Scratch, program: &str) -> Value {
    let ran = scratch.run(&format!(
        "run --analysis profile --only user --out rec -- ./{program}"
    ));
    ran.succeeded().verified().json
}

#[test]
fn overloads_stubs_and_code_in_a_memory_file_have_names() {
    let scratch = Scratch::new();
    scratch.write(
        "names.cpp",
        r#"#include <sys/mman.h>
           #include <unistd.h>
           int area(int side) { return side * side; }
           int area(int width, int height) { return width * height; }
           int main() {
               int file = memfd_create("jit", 0);
               if (write(file, "\x90\x90\xc3", 3) != 3) return 1;
               ((void (*)())mmap(0, 4096, PROT_READ | PROT_EXEC, MAP_SHARED, file, 0))();
               return area(2) - area(1, 4);
           }"#,
    );
    scratch.on_host(&["c++", "names.cpp", "-o", "names"]);
    let json = profile_of(&scratch, "names");
    for function in ["area(int)", "area(int, int)", "memfd_create@plt"] {
        assert_eq!(row(&json, function)["object"], "names");
    }
    let mut rows = json["profile"].as_array().unwrap().iter();
    assert!(rows.any(|row| row["object"] == "memfd:jit" && row["instructions"] == 3));
}

#[test]
fn generated_code_has_the_names_of_a_perf_map_that_is_written_later() {
    let scratch = Scratch::new();
    scratch.write(
        "jit.c",
        r#"#include <stdio.h>
           #include <string.h>
           #include <sys/mman.h>
           #include <unistd.h>
           int main() {
               char *code = mmap(0, 4096, 7, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), path[32];
               // `outer` calls `inner` in a loop, and that jumps to code without a name.
               memcpy(code, "\xe8\x0b\0\0\0\xff\xcf\x75\xf7\xc3\0\0\0\0\0\0\x90\xeb\x01\0\xc3", 21);
               ((void (*)(int))code)(300000);
               sprintf(path, "/tmp/perf-%d.map", getpid());
               fprintf(fopen(path, "w"), "%lx a outer\n%p 0x3 inner one\n", (long)code, code + 16);
           }"#,
    );
    scratch.on_host(&["cc", "jit.c", "-o", "jit"]);
    let ran = scratch.run("run --analysis profile --only user --interval 2ms --out rec -- ./jit");
    let json = ran.succeeded().verified().json;
    let counts =
        |name| ["instructions", "inclusive", "calls"].map(|key| row(&json, name)[key].clone());
    assert_eq!(counts("outer"), [900_001, 1_800_001, 1]);
    assert_eq!(counts("inner one"), [600_000, 900_000, 300_000]);
}

#[test]
fn generated_code_that_calls_itself_twice_does_not_get_a_stack_for_each_call() {
    let scratch = Scratch::new();
    scratch.write(
        "tree.c",
        r#"#include <string.h>
           #include <sys/mman.h>
           int main() {
               char *code = mmap(0, 4096, 7, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
               // dec edi; jz 1f; call self; call self; 1: inc edi; ret
               memcpy(code, "\xff\xcf\x74\x0a\xe8\xf7\xff\xff\xff\xe8\xf2\xff\xff\xff\xff\xc7\xc3", 17);
               ((void (*)(int))code)(20);
           }"#,
    );
    scratch.on_host(&["cc", "tree.c", "-o", "tree"]);
    scratch.run("record --out whole -- ./tree").succeeded();
    // A bundle keeps each interval's result.
    scratch.run("pack whole --out rec").succeeded();
    let json = scratch.analyse("--analysis profile --only user");
    let mut rows = json["profile"].as_array().unwrap().iter();
    assert!(rows.any(|row| row["object"] == "[anonymous]" && row["calls"] == (1 << 20) - 1));
    let results = scratch.on_host(&["du", "-sb", "rec/results"]);
    let bytes: u64 = str::from_utf8(&results)
        .unwrap()
        .split('\t')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!(bytes < 1 << 20, "{bytes}");
}

#[test]
fn a_stripped_go_program_has_names() {
    let scratch = Scratch::new();
    scratch.write("tiny.go", "package main\n//go:noinline\nfunc work() int { return 1 }\nfunc main() { println(work()) }");
    let cache = format!("GOCACHE={}", crate::harness::cache().join("go").display());
    scratch.on_host(&["env", &cache, "go", "build", "-ldflags=-s -w", "tiny.go"]);
    assert_eq!(row(&profile_of(&scratch, "tiny"), "main.work")["calls"], 1);
}

#[test]
fn a_process_is_found_by_a_name_that_is_not_utf8() {
    use std::{ffi::OsStr, os::unix::ffi::OsStrExt};
    let scratch = Scratch::new();
    scratch.write(
        "start",
        r#"name=$(printf 'caf\351'); cp /bin/true "$name"; "./$name""#,
    );
    scratch.run("record --out rec -- sh start").succeeded();
    let mut command = scratch.command("replay rec --analysis mix --process");
    let ran = scratch
        .finish(command.arg(OsStr::from_bytes(b"caf\xe9")))
        .succeeded();
    assert!(ran.json["mix"]["user"].as_u64().unwrap() > 10_000);
}
