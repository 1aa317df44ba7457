//! The recorded run is the one that the host would have made. Times here are by the guest's own clock.

use crate::harness::{Ran, Scratch, engines, has_kvm};
use std::{fs, ops::RangeInclusive};

fn numbers(ran: &Ran) -> Vec<f64> {
    ran.text()
        .lines()
        .map(|line| line.parse().unwrap())
        .collect()
}

#[track_caller]
fn assert_within(range: RangeInclusive<f64>, value: f64, ran: &Ran) {
    let engine = &ran.json["engine"];
    assert!(
        range.contains(&value),
        "{engine}: {value} is not in {range:?}\n{}",
        ran.stderr
    );
}

fn prints_what_the_host_does(case: &str) {
    let scratch = Scratch::new();
    scratch.case(&format!("run/{case}"), "-O1");
    let expected = scratch.on_host(&[&format!("./{case}")]);
    for ran in scratch.under_each_engine("--isolated --interval 30ms", &format!("./{case}")) {
        assert_eq!(ran.text(), String::from_utf8_lossy(&expected));
    }
}

#[test]
fn undefined_flags_are_the_hosts() {
    prints_what_the_host_does("undefined_flags");
}

#[test]
fn a_hazard_behind_data_in_the_code_is_found() {
    prints_what_the_host_does("text_table");
}

/// The rounds of both have about as many instructions.
fn has_the_rounds_of_its_twin(scratch: &Scratch, flags: &str, repeating: &str, counting: &str) {
    let [repeating, counting] =
        [repeating, counting].map(|it| scratch.under_each_engine(flags, it));
    for (ran, twin) in repeating.iter().zip(&counting) {
        assert_within(
            0.5..=2.0,
            ran.number("instructions") / twin.number("instructions"),
            ran,
        );
    }
}

#[test]
fn a_kernel_that_is_repeated_until_a_signal_keeps_its_rounds() {
    let scratch = Scratch::new();
    scratch.case("run/repeat", "-O2");
    for kernel in ["sum", "divide", "nothing", "sums=60", "sums=130"] {
        let command = format!("./repeat {kernel}");
        has_the_rounds_of_its_twin(
            &scratch,
            "--isolated",
            &command,
            &format!("{command} count"),
        );
    }
}

#[test]
fn a_lock_keeps_its_spins() {
    let scratch = Scratch::new();
    scratch.case("run/lock", "-O2");
    has_the_rounds_of_its_twin(&scratch, "--isolated --cpus 4", "./lock", "./lock count");
}

#[test]
fn an_endless_loop_of_a_shell_has_the_same_rounds_in_every_replay() {
    let scratch = Scratch::new();
    scratch.write("repeats", "timeout 0.15 sh -c 'while :; do :; done'; true");
    scratch.write(
        "counts",
        "timeout 0.15 sh -c 'while :; do i=$((i + 1)); done'; true",
    );
    has_the_rounds_of_its_twin(&scratch, "", "sh repeats", "sh counts");

    let ran = scratch
        .run("run --analysis none --out rec -- sh repeats")
        .succeeded()
        .verified();
    for flags in ["--load full --jobs 1", "--analysis mix"] {
        let again = scratch
            .run(&format!("replay rec {flags}"))
            .succeeded()
            .verified();
        assert_eq!(
            again.json["instructions"], ran.json["instructions"],
            "{flags}"
        );
    }
    let recording = tracefan_replay::Recording::open(scratch.path("rec")).unwrap();
    let mut cursor = tracefan_replay::Cursor::new(&recording).unwrap();
    let middle = ran.number("instructions") as u64 / 2;
    assert!(cursor.seek_instruction(middle).unwrap());
    let registers = cursor.registers();
    for number in [middle + 20_000_000, middle] {
        assert!(cursor.seek_instruction(number).unwrap());
    }
    assert_eq!(cursor.registers(), registers);
}

#[test]
fn a_timer_of_1_khz_delivers_its_signals_and_cpu_time_starts_near_zero() {
    let scratch = Scratch::new();
    scratch.case("run/timer", "-O2");
    for ran in scratch.under_each_engine("", "./timer") {
        assert_eq!(ran.json["clock"], "virtual");
        assert_within(0.0..=30_000.0, numbers(&ran)[0], &ran);
        assert_within(270.0..=301.0, numbers(&ran)[1], &ran);
        assert_within(0.3..=0.4, ran.number("guest_seconds"), &ran);
    }
}

#[test]
fn a_sleeper_wakes_on_time_beside_tasks_with_large_heaps() {
    let scratch = Scratch::new();
    scratch.case("run/heap", "-O2");
    for ran in scratch.under_each_engine("--isolated", "./heap 4 30 120") {
        assert_within(120.0..=160.0, numbers(&ran)[0], &ran);
        assert!(ran.number("intervals") > 2.0, "{}", ran.stderr);
    }
}

#[test]
fn a_heap_with_more_pieces_than_a_process_may_map_moves_to_kvm_and_still_verifies() {
    let scratch = Scratch::new();
    scratch.case("run/scattered", "-O2");
    let mut command = scratch.command("run --analysis none --interval 500ms -- sh -c");
    command.arg("./scattered; perl -e '$s += $_ for 1..10_000_000; print STDERR $s'");
    let ran = (scratch.finish(command.env_remove("TRACEFAN_EAGER")))
        .succeeded()
        .verified();
    assert_eq!(ran.stdout, scratch.on_host(&["./scattered"]));
    assert!(ran.stderr.contains("50000005000000"), "{}", ran.stderr);

    let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap();
    if ran.json["engine"] == "process" && limit.trim().parse::<u64>().unwrap() <= 65_530 {
        let notice = match has_kvm() {
            true => "so it goes on in KVM",
            false => "so it is mostly interpreted",
        };
        assert!(ran.stderr.contains(notice), "{}", ran.stderr);
    }
}

#[test]
fn four_busy_cpus_do_four_times_the_work() {
    let scratch = Scratch::new();
    scratch.case("run/heap", "-O2");
    let [one, four] = [1, 4].map(|cpus| {
        scratch.under_each_engine(
            &format!("--isolated --cpus {cpus}"),
            &format!("./heap {cpus} 1 50"),
        )
    });
    for (one, four) in one.iter().zip(&four) {
        assert_within(2.2..=7.0, numbers(four)[1] / numbers(one)[1], four);
    }
}

#[test]
fn ticks_come_by_the_guests_work_and_not_by_what_recording_it_costs() {
    let scratch = Scratch::new();
    let script = "count() { grep LOC /proc/interrupts | tr -dc 0-9; echo; }; count
        dd if=/dev/zero of=/dev/null bs=1 count=200000 status=none; count";
    scratch.write("script", script);
    let ticks = |clock: &str| {
        let ran = scratch
            .run(&format!("record --force --clock {clock} -- sh script"))
            .succeeded();
        assert_eq!(ran.json["clock"], clock);
        (numbers(&ran)[1] - numbers(&ran)[0], ran)
    };
    let (on_time, ran) = ticks("virtual");
    // The kernel ticks 250 or 1,000 times in a second.
    assert_within(1.0..=1000.0 * ran.number("guest_seconds"), on_time, &ran);
    assert!(!ran.stderr.contains("times slower"), "{}", ran.stderr);
    let (felt, ran) = ticks("host");
    assert!(felt > 1.5 * on_time, "{felt} and {on_time}");
    assert_within(
        0.99..=1.01,
        ran.number("guest_seconds") / ran.number("workload_seconds"),
        &ran,
    );
}

#[test]
fn the_time_of_a_program_that_keeps_entering_the_kernel_is_split_by_its_instructions() {
    let scratch = Scratch::new();
    scratch.case("run/mostly_user", "-O1");
    for engine in engines() {
        let flags = format!("--engine {engine} --clock host --isolated --force");
        let ran = scratch
            .run(&format!("record {flags} -- ./mostly_user 2000000"))
            .succeeded();
        let seconds = |key: &str| ran.json["producer_seconds"][key].as_f64().unwrap();
        let share = seconds("interpreted") / (seconds("interpreted") + seconds("kernel"));
        assert_within(0.35..=0.75, share, &ran);
        assert!(
            ran.stderr.contains("times slower than it would have"),
            "{}",
            ran.stderr
        );
    }
}

fn costs_an_instruction_with_protection_keys(scratch: &Scratch, case: &str, rounds: &str) {
    scratch.case(&format!("run/{case}"), "-O1");
    let command = [&format!("./{case}"), rounds];
    let expected = scratch.on_host(&command);
    let has_keys = fs::read_to_string("/proc/cpuinfo")
        .unwrap()
        .contains(" ospke");
    for ran in scratch.under_each_engine("--isolated", &command.join(" ")) {
        assert_eq!(ran.stdout, expected);
        let on_hazards = ran.json["producer_seconds"]["hazards"].as_f64().unwrap();
        let native = ran.json["producer_seconds"]["native"].as_f64().unwrap();
        if ran.json["engine"] == "process" {
            assert_eq!(native > on_hazards, has_keys, "{}", ran.json);
        }
    }
}

#[test]
fn a_hazard_just_behind_a_page_border_leaves_the_instruction_across_it_whole() {
    costs_an_instruction_with_protection_keys(&Scratch::new(), "hazard_at_border", "2000");
}

#[test]
fn a_hazard_is_named_where_it_costs_its_page_and_the_program_sees_its_own_code() {
    let scratch = Scratch::new();
    costs_an_instruction_with_protection_keys(&scratch, "hazard_page", "200000000");
    let doctor = scratch.run("doctor");
    let costs_a_page = |line: &str| line.contains(" KVM ") && line.ends_with("costs its page");
    if doctor.text().lines().any(costs_a_page) {
        let ran = scratch
            .run("record --engine kvm --force -- ./hazard_page 9000000000")
            .succeeded();
        let name = "`pushfq` in beside_a_hazard of hazard_page keeps its page in the interpreter";
        assert!(ran.stderr.contains(name), "{}", ran.stderr);
    }
}

#[test]
fn the_kernel_has_its_mitigations_and_finds_a_current_cpu() {
    let scratch = Scratch::new();
    let ran = scratch
        .run("record -- grep -r . /sys/devices/system/cpu/vulnerabilities")
        .succeeded();
    for expected in [
        "meltdown:Not affected",
        "spectre_v1:Mitigation",
        "spectre_v2:Mitigation: Enhanced",
    ] {
        assert!(ran.text().contains(expected), "{}", ran.text());
    }
    assert!(!ran.text().contains(":Vulnerable"), "{}", ran.text());
}

#[test]
fn a_shared_file_is_never_newer_than_one_that_the_guest_writes_after_it() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("share")).unwrap();
    let script = "newer=0; for i in $(seq 500); do
        echo > share/before; echo > /tmp/after
        if [ share/before -nt /tmp/after ]; then newer=$((newer + 1)); fi
        done; echo $newer";
    scratch.write("script", script);
    let ran = scratch
        .run("run --analysis none --share share -- bash -e script")
        .succeeded()
        .verified();
    assert_eq!(ran.text(), "0\n");
}

#[test]
fn make_in_a_share_builds_once_and_sees_no_file_from_the_future() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("share")).unwrap();
    scratch.write("share/source", "text");
    // The guest's clock falls far behind the host's during the first command.
    let rules = "last: first\n\tcp first last\nfirst: source\n\tdd if=/dev/zero of=/dev/null bs=1 count=300000 status=none\n\tcp source first\n";
    scratch.write("share/Makefile", rules);
    let script = "cd share; make -s; make; touch /tmp/after; find . -newer /tmp/after
        sleep 0.02; touch source; make -n | wc -l; make -s
        touch -d '2001-02-03 04:05:06.7 UTC' old; cp -p last copy; stat -c %.9Y old
        [ $(stat -c %.9Y last) = $(stat -c %.9Y copy) ]";
    scratch.write("script", script);
    let ran = scratch
        .run("run --analysis none --share share -- sh -e script")
        .succeeded()
        .verified();
    assert_eq!(
        ran.text(),
        "make: 'last' is up to date.\n3\n981173106.700000000\n"
    );
    assert!(!ran.stderr.contains("make:"), "{}", ran.stderr);
    assert_eq!(scratch.on_host(&["make", "-sC", "share"]), b"");
    let modified = |name: &str| {
        fs::metadata(scratch.path(name))
            .unwrap()
            .modified()
            .unwrap()
    };
    assert!(modified("share/last") >= modified("share/source"));
}
