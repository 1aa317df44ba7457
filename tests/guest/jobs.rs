//! An analysis of a user's own, filtered, resumed and merged through the library.

#[path = "../../examples/footprint/src/footprint.rs"]
mod footprint;

use crate::{fixture::copy_fixture, harness::Scratch};
use footprint::Footprint;
use std::num::NonZeroU64;
use tracefan_job::{
    Analysis, AnalysisError, Error, Event, Filter, Interval, Job, Kind, Merge, Outcome, PartReader,
    PartWriter, Portable, Privilege, Recording, Slurm, Storable, Trace, Work,
};

fn work(line_bytes: u64) -> Work {
    let in_kernel = Filter {
        only: Some(Privilege::Kernel),
        ..Filter::default()
    };
    let line_bytes = NonZeroU64::new(line_bytes).unwrap();
    let work = Work::new().analysis::<Footprint>(&line_bytes).unwrap();
    work.filter(in_kernel)
}

fn accesses(outcome: &Outcome) -> u64 {
    outcome.analyses.get::<Footprint>().unwrap().accesses
}

/// By the trace that is stored with the fixture.
fn accesses_in_kernel(recording: &Recording) -> u64 {
    let mut is_in_kernel = false;
    let mut accesses = 0;
    let trace = Trace::open(recording.directory()).unwrap();
    let count = |event: Event| match event {
        Event::Instruction(it) | Event::PartialInstruction(it) => {
            is_in_kernel = it.privilege == Privilege::Kernel;
        }
        Event::Interrupt { .. } => is_in_kernel = true,
        Event::Access(_) => accesses += u64::from(is_in_kernel),
        _ => {}
    };
    trace.for_each(count).unwrap();
    assert!(accesses > 0);
    accesses
}

#[test]
fn it_is_filtered_and_resumes_only_with_the_same_options() {
    let scratch = Scratch::new();
    let recording = Recording::open(copy_fixture(&scratch)).unwrap();
    let job = |line_bytes| Job::new(&recording, work(line_bytes)).resume(true);
    job(64).intervals(1..3).run().unwrap();
    assert_eq!(job(128).intervals(1..2).run().unwrap().resumed, 0);
    let outcome = job(64).run().unwrap();
    assert!(outcome.is_complete());
    assert_eq!(outcome.resumed, 2);
    assert_eq!(accesses(&outcome), accesses_in_kernel(&recording));
}

#[test]
fn it_merges_from_bundles_but_not_in_a_program_that_lacks_it() {
    let scratch = Scratch::new();
    let recording = Recording::open(copy_fixture(&scratch)).unwrap();
    for (name, range) in [("a", "..2"), ("b", "2..")] {
        let pack = format!("pack rec --intervals {range} --out {name}");
        scratch.run(&pack).succeeded();
        let bundle = Recording::open(scratch.path(name)).unwrap();
        Job::new(&bundle, work(64)).run().unwrap();
    }
    scratch
        .run("merge rec a b")
        .failed(1, &["\"footprint\", which this program lacks"]);
    let kinds = [Kind::of::<Footprint>()];
    let bundles = ["b", "a"].map(|name| scratch.path(name));
    let outcome = Merge::new(&recording, &kinds).run(&bundles).unwrap();
    assert!(outcome.is_complete());
    assert_eq!(accesses(&outcome), accesses_in_kernel(&recording));
}

/// Panics in interval 1.
struct Fragile(Interval);

impl Analysis for Fragile {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        Ok(Self(interval))
    }

    fn observe(&mut self, _: Event) {
        assert!(self.0 != Interval(1), "on purpose");
    }

    fn merge(&mut self, _: Self) -> Result<(), AnalysisError> {
        Ok(())
    }
}

impl Storable for Fragile {
    fn store(&mut self, _: &mut PartWriter) -> Result<(), Error> {
        Ok(())
    }

    fn restore(&self, interval: Interval, _: &mut PartReader) -> Result<Self, Error> {
        Ok(Self(interval))
    }
}

impl Portable for Fragile {
    const NAME: &str = "fragile";
    type Options = ();

    fn create((): (), _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self(Interval(0)))
    }
}

#[test]
fn it_outlives_the_crash_of_another() {
    let scratch = Scratch::new();
    let recording = Recording::open(copy_fixture(&scratch)).unwrap();
    let both = work(64).analysis::<Fragile>(&()).unwrap();
    let outcome = Job::new(&recording, both).run().unwrap();
    assert_eq!(outcome.summary.verified(), 4);
    let failure = outcome.summary.intervals[1].failure.as_ref().unwrap();
    assert!(failure.to_string().contains("fragile crashed: on purpose"));
    assert_eq!(accesses(&outcome), accesses_in_kernel(&recording));
}

#[test]
fn a_program_that_serves_no_tasks_submits_none() {
    let scratch = Scratch::new();
    let recording = Recording::open(copy_fixture(&scratch)).unwrap();
    let job = Job::new(&recording, work(64)).slurm(Slurm::default());
    let error = job.run().err().unwrap().to_string();
    assert!(error.contains("must call `serve_task`"), "{error}");
}
