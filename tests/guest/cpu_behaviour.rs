//! Linux finds the faults and breakpoints of a real CPU.

use crate::harness::Scratch;

fn prints(case: &str, expected: &str) -> Vec<crate::harness::Ran> {
    let scratch = Scratch::new();
    scratch.case(case, "-O1");
    let runs = scratch.under_each_engine("", &format!("./{case}"));
    for ran in &runs {
        assert_eq!(ran.text(), expected);
    }
    runs
}

#[test]
fn a_watchpoint_stops_the_traced_child() {
    prints("watchpoint", "stopped by signal 5\n");
}

#[test]
fn each_fault_has_its_signal_its_vector_and_rf() {
    let expected = "\
misaligned with AC       signal 7 trap 17 RF 1
non-canonical via rbp    signal 7 trap 12 RF 1
non-canonical jump       signal 11 trap 13 RF 1
null load                signal 11 trap 14 RF 1
";
    prints("fault_kinds", expected);
}

#[test]
fn a_system_call_may_have_a_prefix() {
    prints("prefixed_syscall", "done\n");
}

#[test]
fn a_process_that_enters_32_bit_code_dies_alone() {
    for ran in prints("far_return_32", "parent goes on\n") {
        assert!(
            ran.stderr.contains("a process tried 32-bit code"),
            "{}",
            ran.stderr
        );
    }
}
