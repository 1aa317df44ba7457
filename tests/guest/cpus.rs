//! Guests with several CPUs, and the CPU of each event.

use crate::harness::Scratch;
use serde_json::Value;
use std::{collections::BTreeMap, fs};
use tracefan_replay::{Analysis, AnalysisError, Event, Interval, Recording, Replay};

/// The marker of `pinned.c`, and how often it runs on each of four CPUs.
const MARK: [u8; 7] = [0x0f, 0x1f, 0x80, 0x7e, 0xfa, 0xce, 0x71];
const MARKS: [u64; 4] = [100, 200, 300, 400];

impl Scratch {
    /// Builds `tests/cases/cpus/NAME.c` here as `./NAME`.
    pub fn parallel_case(&self, name: &str, flag: &str) {
        let source = format!(
            "{}/../../tests/cases/cpus/{name}.c",
            env!("CARGO_MANIFEST_DIR")
        );
        self.on_host(&["cc", "-g", "-O1", "-pthread", flag, &source, "-o", name]);
    }
}

fn pinned() -> Scratch {
    let scratch = Scratch::new();
    scratch.parallel_case("pinned", "-static");
    let ran = scratch.run("run --cpus 4 --interval 10ms --isolated --out rec -- ./pinned");
    assert_eq!(ran.succeeded().verified().text(), "4\n");
    scratch
}

#[derive(Default)]
struct Marks {
    cpu: Option<u8>,
    tid: u32,
    /// By the CPU and the thread.
    counts: BTreeMap<(u8, u32), u64>,
}

impl Analysis for Marks {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }

    fn observe(&mut self, event: Event) {
        match event {
            Event::Cpu { number, .. } => self.cpu = Some(number),
            Event::Task(task) => self.tid = task.tid,
            Event::Instruction(it) if it.bytes == MARK => {
                *self
                    .counts
                    .entry((self.cpu.unwrap(), self.tid))
                    .or_default() += 1;
            }
            _ => {}
        }
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        for (key, count) in later.counts {
            *self.counts.entry(key).or_default() += count;
        }
        Ok(())
    }
}

fn marks_in(text: &str) -> u64 {
    text.lines()
        .filter(|line| line.contains("nop") && line.to_lowercase().contains("71cefa7e"))
        .count() as u64
}

#[test]
fn parallel_programs_print_what_they_do_on_the_host() {
    let scratch = Scratch::new();
    scratch.parallel_case("barriers", "-fopenmp");
    scratch.parallel_case("queue", "-O2");
    for command in [["./barriers", "2000"], ["./queue", "20000"]] {
        let expected = scratch.on_host(&command);
        for ran in scratch.under_each_engine("--cpus 4 --interval 20ms", &command.join(" ")) {
            assert_eq!(ran.stdout, expected);
            assert_eq!(ran.json["cpus"], 4);
        }
    }
}

#[test]
fn each_cpu_knows_its_number_and_the_time_from_the_boot_on() {
    let scratch = Scratch::new();
    scratch.parallel_case("pinned", "-static");
    for ran in scratch.under_each_engine("--cpus 4", "./pinned") {
        assert_eq!(ran.text(), "4\n");
    }
    let ran = scratch
        .run("run --cpus 3 --from-boot --isolated --analysis interrupts --force -- ./pinned");
    assert_eq!(ran.succeeded().verified().text(), "3\n");
}

#[test]
fn the_library_the_filter_and_the_report_know_each_cpu() {
    let scratch = pinned();
    let recording = Recording::open(scratch.path("rec")).unwrap();
    let mut marks = Marks::default();
    Replay::new(&recording).run(&mut marks).unwrap();
    let found = marks.counts.iter().map(|(&(cpu, _), &count)| (cpu, count));
    assert_eq!(Vec::from_iter(found), Vec::from_iter((0..).zip(MARKS)));

    for (cpu, count) in (0..).zip(MARKS) {
        let text = scratch.export_text(&format!("text --only user --on-cpu {cpu}"));
        assert_eq!(marks_in(&text), count);
        let turns = Vec::from_iter(text.lines().filter(|line| line.starts_with("# cpu")));
        assert_eq!(turns, [format!("# cpu {cpu}")]);
    }
    scratch
        .run("export rec --format text --on-cpu 4")
        .failed(1, &["CPUs count from 0"]);
    scratch.run("report rec").succeeded();
    let page = fs::read_to_string(scratch.path("rec/report.html")).unwrap();
    assert!(page.contains("<th>CPU<th>turns"));
}

#[test]
fn parquet_and_perfetto_give_each_cpu_the_same_instructions() {
    let scratch = pinned();
    scratch.export("parquet --output trace.parquet");
    let query = "import duckdb; print(*(count for _, count in duckdb.execute(\"SELECT cpu, count(*) \
        FROM 'trace.parquet' WHERE kind = 'fetch' GROUP BY cpu ORDER BY cpu\").fetchall()))";
    let rows = String::from_utf8(scratch.on_host(&["python3", "-c", query])).unwrap();
    let rows = Vec::from_iter(
        rows.split_whitespace()
            .map(|count| count.parse::<u64>().unwrap()),
    );

    let file: Value = serde_json::from_slice(&scratch.export("perfetto")).unwrap();
    let mut tracks = BTreeMap::<_, u64>::new();
    for event in file["traceEvents"].as_array().unwrap() {
        if event["cat"] == "cpu" {
            *tracks.entry(event["tid"].as_u64()).or_default() +=
                event["args"]["instructions"].as_u64().unwrap();
        }
    }
    assert_eq!(rows.len(), 4);
    assert_eq!(Vec::from_iter(tracks.into_values()), rows);
}

#[test]
fn a_split_export_has_what_the_filter_gives_for_each_cpu_or_thread() {
    let scratch = pinned();
    let split = |flags: &str| {
        let ran = scratch.run(&format!(
            "export rec --format champsim --output part.champsim {flags}"
        ));
        let files = ran.succeeded().json["files"].as_array().unwrap().clone();
        Vec::from_iter(
            files
                .iter()
                .map(|file| file["path"].as_str().unwrap().to_owned()),
        )
    };
    assert_eq!(split("--split cpu").len(), 4);
    for cpu in 0..4 {
        let part = fs::read(scratch.path(&format!("part.cpu{cpu}.champsim"))).unwrap();
        assert!(
            part == scratch.export(&format!("champsim --on-cpu {cpu}")),
            "CPU {cpu}"
        );
    }
    let threads = split("--split thread --process pinned");
    assert_eq!(threads.len(), 5);
    for name in threads {
        let tid = name.trim_matches(|letter: char| !letter.is_ascii_digit());
        let filtered = scratch.export(&format!("champsim --process pinned --thread {tid}"));
        assert!(fs::read(scratch.path(&name)).unwrap() == filtered, "{name}");
    }
    let ran = scratch.run(
        "export rec --format simpoint --slice 1 --output few --split cpu --instructions 1k..90k",
    );
    assert_eq!(ran.succeeded().json["records"], 89_000);
}

#[test]
fn a_split_export_keeps_the_numbers_of_the_whole_run() {
    let scratch = pinned();
    scratch.export("parquet --output whole.parquet");
    scratch.export("parquet --output part.parquet --split cpu");
    let numbers = |files: &str| {
        let query = format!(
            "import duckdb; duckdb.execute('SET enable_progress_bar = false'); print(duckdb.execute(\"SELECT cpu, \
            count(*), sum(instruction) FROM '{files}' GROUP BY cpu ORDER BY cpu\").fetchall())"
        );
        String::from_utf8(scratch.on_host(&["python3", "-c", &query])).unwrap()
    };
    assert_eq!(numbers("part.cpu?.parquet"), numbers("whole.parquet"));

    scratch.export("text --only user --output part.txt --split thread");
    let is_step = |line: &&str| {
        line.trim_start()
            .starts_with(|it: char| it.is_ascii_digit())
    };
    let steps = |text: &str| Vec::from_iter(text.lines().filter(is_step).map(str::to_owned));
    let mut whole = steps(&scratch.export_text("text --only user"));
    let mut parts = Vec::new();
    for entry in fs::read_dir(scratch.path(".")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|ending| ending == "txt") {
            parts.extend(steps(&fs::read_to_string(path).unwrap()));
        }
    }
    whole.sort();
    parts.sort();
    assert!(!whole.is_empty() && whole == parts);
}

#[test]
fn cpus_that_cannot_be_had_get_one_error() {
    let scratch = Scratch::new();
    for count in ["0", "65", "1000", "many"] {
        scratch
            .run(&format!("record --cpus {count} -- true"))
            .failed(125, &["--cpus", "from 1 to 64"]);
    }
    for quantum in ["0", "10", "0ms", "5s", "soon"] {
        scratch
            .run(&format!("record --cpus 2 --quantum {quantum} -- true"))
            .failed(125, &["--quantum"]);
    }
    scratch
        .run("record --cpus 2 --quantum 5k --engine kvm -- true")
        .failed(125, &["cannot count"]);
    scratch
        .run("record --cpus 2 --append nosmp -- true")
        .failed(125, &["only 1 of the 2 CPUs"]);
}
