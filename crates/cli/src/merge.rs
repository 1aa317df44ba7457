//! `merge`: joins the results of bundles that were replayed elsewhere.

use crate::{
    FAILED,
    analyses::{self, Analyses},
    output::{Outcome, complain, counted, printable, show, tell},
    replay::{Gatherer, Ledger, Replayed, existing, interval_range},
};
use anyhow::{Context, bail, ensure};
use serde_json::json;
use std::{
    ops::Range,
    path::{Path, PathBuf},
    time::Instant,
};
use tracefan_replay::{Interval, IntervalReport, Summary};
use tracefan_store::{Recording, Results};

#[derive(clap::Args)]
#[command(mut_arg("analysis", |it| it.help("With the other options of the replays, picks among several results [default: the only ones]")))]
pub struct Arguments {
    /// The recording, which receives the results
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// The replayed bundles; only `results` and `trace` in them are read
    #[arg(value_name = "BUNDLE", required = true)]
    bundles: Vec<PathBuf>,
    /// Only these intervals, counted from 0; B is excluded, and either may be left out
    #[arg(long, value_name = "A..B", value_parser = interval_range)]
    intervals: Option<Range<u32>>,
    #[command(flatten)]
    analyses: analyses::Arguments,
}

fn results_in(bundle: &Path, recording: &Recording) -> anyhow::Result<Vec<Results>> {
    let mut found = Results::all_in(bundle)?;
    let (bundle, ours) = (bundle.display(), recording.directory().display());
    ensure!(
        !found.is_empty(),
        "{bundle} holds no results; `tracefan replay` a bundle first"
    );
    found.retain(|results| results.belong_to(recording));
    ensure!(
        !found.is_empty(),
        "{bundle} holds the results of another recording than {ours}"
    );
    Ok(found)
}

fn quoted<'a>(options: impl IntoIterator<Item = &'a [String]>) -> String {
    let quoted = options
        .into_iter()
        .map(|words| format!("`{}`", printable(&words.join(" "))));
    quoted.collect::<Vec<_>>().join(" and ")
}

/// The options that were given, or else the only ones that all bundles were replayed with.
fn choose_options(
    given: &analyses::Arguments,
    found: &[Vec<Results>],
) -> anyhow::Result<Vec<String>> {
    if !given.analysis.is_empty() {
        return Ok(given.words());
    }
    ensure!(
        *given == Default::default(),
        "filters and cache options pick results only together with --analysis"
    );
    let is_in_all = |options: &&[String]| {
        found
            .iter()
            .all(|it| it.iter().any(|it| it.options() == *options))
    };
    let mut shared: Vec<_> = found[0]
        .iter()
        .map(Results::options)
        .filter(is_in_all)
        .collect();
    if shared.len() > 1 {
        // A bundle may well have been verified before it was analysed.
        shared.retain(|&options| options != given.words());
    }
    match shared[..] {
        // The bundle that lacks them is named later.
        [] => Ok(found[0][0].options().into()),
        [options] => Ok(options.into()),
        _ => bail!(
            "the bundles hold results of {}; give the options of one",
            quoted(shared)
        ),
    }
}

fn pick(mut found: Vec<Results>, options: &[String]) -> anyhow::Result<Results> {
    let index = found
        .iter()
        .position(|results| results.options() == options)
        .with_context(|| {
            let (bundle, theirs) = (
                found[0].home().display(),
                quoted(found.iter().map(Results::options)),
            );
            format!(
                "{bundle} was replayed with other options: {theirs}, not {}",
                quoted([options])
            )
        })?;
    Ok(found.swap_remove(index))
}

/// Takes an interval from the first bundle that has it whole, unless the recording has it intact. `None` if no
/// bundle has replayed it.
fn fetch(
    ledger: &Ledger,
    analyses: &Analyses,
    sources: &[Results],
    interval: Interval,
) -> Option<IntervalReport> {
    if ledger.can_resume(interval) {
        return ledger.report(interval);
    }
    let mut outcome = Ok(false);
    for source in sources {
        let adopted = ledger.adopt(source, analyses, interval);
        if !matches!(adopted, Ok(false)) {
            outcome = adopted;
        }
        // What is adopted has been checked on the way.
        if matches!(outcome, Ok(true)) && ledger.is_done(interval) {
            break;
        }
    }
    let failure = match outcome {
        Ok(false) => return None,
        // If one of its analyses has failed, the merge of its part says so.
        Ok(true) => return ledger.report(interval),
        Err(failure) => failure,
    };
    let mut report = IntervalReport::default();
    (report.interval, report.failure) = (interval, Some(failure));
    Some(report)
}

pub fn run(arguments: &Arguments) -> anyhow::Result<Outcome> {
    let (start, recording) = (Instant::now(), Recording::open(&arguments.directory)?);
    let intervals = existing(&recording, arguments.intervals.clone())?;
    let found = arguments
        .bundles
        .iter()
        .map(|bundle| results_in(bundle, &recording));
    let found: Vec<_> = found.collect::<Result<_, _>>()?;
    let options = choose_options(&arguments.analyses, &found)?;
    let sources: Vec<_> = found
        .into_iter()
        .map(|found| pick(found, &options))
        .collect::<Result<_, _>>()?;

    let chosen = analyses::Arguments::from_words(&options)?;
    let (analyses, ledger) = (
        Analyses::new(&chosen, &recording)?,
        Ledger::open(&recording, &chosen, true)?,
    );
    let (mut reports, mut gaps) = (Vec::new(), Vec::<Range<u32>>::new());
    for interval in intervals.clone() {
        match (
            fetch(&ledger, &analyses, &sources, Interval(interval)),
            gaps.last_mut(),
        ) {
            (Some(report), _) => reports.push(report),
            (None, Some(gap)) if gap.end == interval => gap.end += 1,
            (None, _) => gaps.push(interval..interval + 1),
        }
    }
    let (analyses, reports) = Gatherer::new(analyses, &ledger, reports).conclude();
    let mut summary = Summary::default();
    (summary.intervals, summary.time) = (reports, start.elapsed());
    let (verified, instructions) = (summary.verified(), summary.instructions());
    let mut merged = Replayed::new(summary, analyses, &chosen, &recording)?;
    let is_whole = verified == intervals.len();
    if is_whole {
        ledger.close(intervals.clone());
    }

    merged.present_failures(&recording);
    if !gaps.is_empty() {
        let gaps = gaps
            .iter()
            .map(|gap| format!("{gap:?}"))
            .collect::<Vec<_>>()
            .join(", ");
        complain(format_args!(
            "no bundle has results for the intervals {gaps}; merge theirs too, or `replay --resume` with {}",
            quoted([&options[..]])
        ));
    }
    let (all, instructions) = (
        counted(intervals.len() as u64, "interval"),
        counted(instructions, "instruction"),
    );
    tell(format_args!(
        "merged    {verified} of {all}: {instructions}"
    ));
    merged.present_results(&recording, show);
    merged
        .json
        .insert("intervals".into(), intervals.len().into());
    merged.json.insert(
        "gaps".into(),
        gaps.iter().map(|gap| json!([gap.start, gap.end])).collect(),
    );
    Ok(Outcome {
        summary: merged.json.into(),
        code: if is_whole { 0 } else { FAILED },
    })
}
