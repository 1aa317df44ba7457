//! Joins the results of bundles that were replayed elsewhere.

use crate::{
    Analyses, JobError, Kind, Notice, Outcome, Work,
    error::refuse,
    existing,
    gather::{Gatherer, Horizon, Take},
    key::Key,
    ledger::{Ledger, failed},
    meter::Meter,
    scope::Borders,
};
use std::{
    collections::HashSet,
    ops::{ControlFlow, Range},
    path::Path,
    time::Instant,
};
use tracefan_replay::{Interval, IntervalReport, Recording, Summary};
use tracefan_store::Results;

/// Copies into a recording what jobs on its bundles have stored, and merges it as one job would have.
pub struct Merge<'a> {
    recording: &'a Recording,
    kinds: &'a [Kind],
    work: Option<Work>,
    intervals: Option<Range<u32>>,
    force: bool,
}

impl<'a> Merge<'a> {
    /// All intervals, of the one work that every bundle has done. Its analyses must be among `kinds`.
    pub fn new(recording: &'a Recording, kinds: &'a [Kind]) -> Self {
        Self {
            recording,
            kinds,
            work: None,
            intervals: None,
            force: false,
        }
    }

    /// Picks this among the results that the bundles hold.
    pub fn work(mut self, work: Work) -> Self {
        self.work = Some(work);
        self
    }

    /// Merges only those of these intervals that the recording has.
    pub fn intervals(mut self, intervals: Range<u32>) -> Self {
        self.intervals = Some(intervals);
        self
    }

    /// Whether their traces may replace one that has more. Otherwise the merge fails before it copies any.
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }

    /// The order of `bundles` does not matter, and they may overlap. What none has is in [`Outcome::gaps`].
    pub fn run(self, bundles: &[impl AsRef<Path>]) -> Result<Outcome, JobError> {
        self.run_with(bundles, |_| {})
    }

    /// Like [`Self::run`], and gives its progress to `notify`.
    pub fn run_with(
        self,
        bundles: &[impl AsRef<Path>],
        notify: impl Fn(Notice) + Sync,
    ) -> Result<Outcome, JobError> {
        let start = Instant::now();
        let recording = self.recording;
        let intervals = existing(recording, self.intervals)?;
        let bundles = bundles
            .iter()
            .map(|it| Bundle::open(it.as_ref(), recording));
        let bundles = bundles.collect::<Result<Vec<_>, _>>()?;
        let work = match self.work {
            Some(work) => work,
            None => Work::from_key(shared_key(&bundles)?, self.kinds)?,
        };
        if self.force && !work.trace {
            refuse!("--force works only with results of --analysis trace");
        }
        let mut sources = Vec::new();
        for bundle in &bundles {
            sources.push(bundle.results_of(&work.key())?);
        }

        let offered: HashSet<_> = sources.iter().flat_map(|it| it.list_receipts()).collect();
        let written = intervals.clone().filter(|it| offered.contains(it));
        let mut analyses = Analyses::claiming(&work, recording, self.force, written)?;
        let ledger = Ledger::open(recording, &work, true)?;
        let mut reports = Vec::new();
        let mut gaps: Vec<Range<u32>> = Vec::new();
        let meter = Meter::start("copying", recording, intervals.clone(), |_| true, &notify);
        for interval in intervals.clone() {
            if let Some(report) = fetch(&ledger, &analyses, &sources, Interval(interval)) {
                reports.push(report);
            } else if let Some(gap) = gaps.last_mut().filter(|gap| gap.end == interval) {
                gap.end += 1;
            } else {
                gaps.push(interval..interval + 1);
            }
            meter.done(Interval(interval));
        }
        if let Some(reason) = recording.why_incomplete()? {
            notify(Notice::Incomplete(reason));
        }
        meter.pass_on("gathering the results");
        let take: Take =
            &mut |analyses, parts| analyses.add(parts).map(|()| ControlFlow::Continue(0.0));
        let (borders, horizon) = (Borders::default(), Horizon::past_failures(None));
        let mut gatherer = Gatherer::new(&mut analyses, &borders, &ledger, &horizon, take);
        gatherer.add_stored(reports);
        let mut summary = Summary::default();
        gatherer.conclude(&mut summary);
        analyses.conclude(recording)?;
        summary.time = start.elapsed();
        let outcome = Outcome {
            work,
            analyses,
            summary,
            resumed: 0,
            gaps,
        };
        if outcome.is_complete() {
            ledger.close(intervals);
        }
        Ok(outcome)
    }
}

/// The results that one bundle holds of the recording. There is at least one set.
struct Bundle<'a> {
    path: &'a Path,
    sets: Vec<(Key, Results)>,
}

impl<'a> Bundle<'a> {
    fn open(path: &'a Path, recording: &Recording) -> Result<Self, JobError> {
        let name = path.display();
        let mut all = Results::all_in(path)?;
        all.retain(|it| Key::decode(it.options()).is_none_or(|key| !key.is_interim));
        if all.is_empty() {
            refuse!("{name} holds no results; `tracefan replay` a bundle first");
        }
        all.retain(|it| it.belong_to(recording));
        if all.is_empty() {
            let ours = recording.directory().display();
            refuse!("{name} holds the results of another recording than {ours}");
        }
        let keyed = all
            .into_iter()
            .filter_map(|it| Some((Key::decode(it.options())?, it)));
        let sets: Vec<_> = keyed.collect();
        if sets.is_empty() {
            refuse!(
                "the results in {name} are from another version of tracefan; `tracefan replay` it again"
            );
        }
        Ok(Self { path, sets })
    }

    fn keys(&self) -> Vec<&Key> {
        self.sets.iter().map(|(key, _)| key).collect()
    }

    fn results_of(&self, key: &Key) -> Result<&Results, JobError> {
        let Some((_, results)) = self.sets.iter().find(|(theirs, _)| theirs == key) else {
            let (name, theirs) = (self.path.display(), quoted(&self.keys()));
            refuse!("{name} was replayed with other options: {theirs}, not `{key}`");
        };
        Ok(results)
    }
}

fn quoted(keys: &[&Key]) -> String {
    let quoted: Vec<_> = keys.iter().map(|key| format!("`{key}`")).collect();
    quoted.join(" and ")
}

/// The only work that all bundles have done.
fn shared_key<'a>(bundles: &'a [Bundle]) -> Result<&'a Key, JobError> {
    let Some(first) = bundles.first() else {
        refuse!("there is no bundle to merge");
    };
    let mut shared = first.keys();
    shared.retain(|key| bundles.iter().all(|bundle| bundle.keys().contains(key)));
    if shared.len() > 1 {
        // A bundle may well have been verified before it was analysed.
        shared.retain(|&key| *key != Key::default());
    }
    match shared[..] {
        // The bundle that lacks it is named later.
        [] => Ok(first.keys()[0]),
        [key] => Ok(key),
        _ => refuse!(
            "the bundles hold results of {}; give the options of one",
            quoted(&shared)
        ),
    }
}

/// Takes an interval from the first bundle that has it whole, unless the recording has it intact. `None` if no
/// bundle has replayed it.
fn fetch(
    ledger: &Ledger,
    analyses: &Analyses,
    sources: &[&Results],
    interval: Interval,
) -> Option<IntervalReport> {
    if let Some(report) = ledger.resume(interval) {
        return Some(report);
    }
    let mut report = None;
    for source in sources {
        match ledger.adopt(source, analyses, interval) {
            Ok(false) => {}
            Ok(true) => {
                // It has been checked on the way. If one of its analyses has failed, the merge of its part says so.
                report = ledger.report(interval);
                if ledger.is_done(interval) {
                    break;
                }
            }
            Err(failure) => report = Some(failed(interval, failure)),
        }
    }
    report
}
