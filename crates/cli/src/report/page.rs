//! The report's HTML. It has no script and loads nothing, and its policy forbids both.

use super::charts::{self, Bar};
use super::prediction;
use crate::{output::printable, replay::failures};
use indicatif::{HumanBytes, HumanCount};
use tracefan_analyses::{IntervalSets, Profile, REGION_PAGES, WorkingSets};
use tracefan_cpu::PAGE_SIZE;
use tracefan_replay::{IntervalReport, Recording, Summary};
use tracefan_store::{Engine, IntervalStats};

const FUNCTIONS: usize = 25;

/// All that is known of one interval. One that failed may lack a part.
struct Row<'a> {
    replayed: &'a IntervalReport,
    recorded: IntervalStats,
    sets: Option<&'a IntervalSets>,
}

/// For whatever comes from a recording or a guest.
fn escape(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

fn seconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / 1e9
}

fn mebibytes(pages: u64) -> f64 {
    pages as f64 * PAGE_SIZE as f64 / f64::from(1 << 20)
}

fn section(title: &str, note: &str, body: &str) -> String {
    format!("<section><h2>{title}</h2><p>{note}</p>{body}</section>\n")
}

fn facts(facts: &[(&str, String)]) -> String {
    let items = facts
        .iter()
        .map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>"));
    format!("<dl>{}</dl>", items.collect::<String>())
}

fn timeline(rows: &[Row]) -> String {
    let (mut producer, mut consumers) = (Vec::new(), Vec::<Vec<Bar>>::new());
    let origin = rows.first().map_or(0.0, |row| seconds(row.recorded.start));
    let mut by_start: Vec<_> = rows.iter().collect();
    by_start.sort_by_key(|row| row.replayed.started);
    for Row {
        replayed, recorded, ..
    } in by_start
    {
        let number = replayed.interval;
        let bar = |seconds: std::ops::Range<f64>, class, what: &str| {
            let hint = format!(
                "interval {number}: {what} for {:.1} ms",
                1e3 * (seconds.end - seconds.start)
            );
            Bar {
                seconds,
                class,
                hint,
            }
        };
        let start = seconds(recorded.start) - origin;
        let end = start + seconds(recorded.duration);
        let paused = end - seconds(recorded.pause);
        producer.extend([
            bar(start..paused, "a", "ran"),
            bar(paused..end, "b", "paused"),
        ]);

        let start = replayed.started.as_secs_f64();
        let (loaded, end) = (
            start + replayed.load_time.as_secs_f64(),
            start + replayed.time.as_secs_f64(),
        );
        let free = consumers
            .iter()
            .position(|bars| bars.last().is_none_or(|last| last.seconds.end <= start));
        let lane = free.unwrap_or(consumers.len());
        consumers.resize_with(consumers.len().max(lane + 1), Vec::new);
        let (class, what) = if replayed.failure.is_some() {
            ("failed", "failed")
        } else {
            ("c", "replayed")
        };
        consumers[lane].extend([
            bar(start..loaded, "d", "loaded"),
            bar(loaded..end, class, what),
        ]);
    }
    let consumers = consumers
        .into_iter()
        .zip(1..)
        .map(|(bars, number)| (format!("consumer {number}"), bars));
    let lanes: Vec<_> = [("producer".into(), producer)]
        .into_iter()
        .chain(consumers)
        .collect();
    charts::timeline(
        &lanes,
        &[
            ("a", "running"),
            ("b", "pause"),
            ("d", "loading"),
            ("c", "replaying"),
        ],
    )
}

fn hottest(profile: &Profile) -> String {
    let functions = profile.functions();
    let total = functions
        .iter()
        .map(|it| it.instructions)
        .sum::<u64>()
        .max(1);
    let rows = functions.iter().take(FUNCTIONS).map(|it| {
        let share = 100.0 * it.instructions as f64 / total as f64;
        let [process, object, function] = [&it.process, &it.object, &it.function].map(|text| escape(text));
        format!(
            r#"<tr><td>{}<td>{share:.1}%<td><i class="a" style="width:{share:.1}%"></i><td>{process}<td>{object}<td>{function}"#,
            HumanCount(it.instructions)
        )
    });
    format!(
        "<table><tr><th>instructions<th>share<th><th>process<th>object<th>function{}</table>",
        rows.collect::<String>()
    )
}

fn speedup(summary: &Summary, recorded_seconds: f64) -> String {
    let work: f64 = summary
        .intervals
        .iter()
        .map(|report| report.time.as_secs_f64())
        .sum();
    let taken = summary.time.as_secs_f64();
    facts(&[
        ("all consumers' time", format!("{work:.2} s")),
        ("replay", format!("{taken:.2} s")),
        ("jobs", summary.jobs.to_string()),
        ("speedup", format!("{:.2}×", work / taken)),
        (
            "efficiency",
            format!("{:.0}%", 100.0 * work / taken / summary.jobs as f64),
        ),
        (
            "replay over recording",
            format!("{:.1}×", taken / recorded_seconds.max(1e-9)),
        ),
    ])
}

fn predicted(recording: &Recording, summary: &Summary) -> Option<String> {
    let prediction = prediction::predict(recording, summary)?;
    let note = format!(
        "Over one uninterrupted replay, which loads no checkpoints, if each job has a core of its own and each \
         interval takes as long as it did here. To record and replay at once with this replay's jobs, intervals \
         of {:.3} s are best.",
        prediction.best_interval_seconds
    );
    Some(section(
        "Predicted speedup",
        &note,
        &prediction::chart(&prediction, summary),
    ))
}

fn per_interval(rows: &[Row], sets: &WorkingSets) -> [String; 4] {
    let first = rows.first().map_or(0, |row| row.replayed.interval.0);
    let values = |of: fn(&Row) -> f64| rows.iter().map(of).collect::<Vec<_>>();
    let pauses = [("pause", values(|row| 1e3 * seconds(row.recorded.pause)))];
    let loads = [(
        "load",
        values(|row| 1e3 * row.replayed.load_time.as_secs_f64()),
    )];
    let sizes = [
        (
            "recorded working set",
            values(|row| mebibytes(row.recorded.working_set_frames)),
        ),
        (
            "dirty set",
            values(|row| mebibytes(row.recorded.changed_frames)),
        ),
        (
            "exact working set",
            values(|row| mebibytes(row.sets.map_or(0, |sets| sets.total as u64))),
        ),
        (
            "exact written set",
            values(|row| mebibytes(row.sets.map_or(0, |sets| sets.written as u64))),
        ),
    ];
    let fit = sets.fit().map(|fit| {
        format!(
            " An interval of L seconds touches {:.0}·ln(L) {:+.0} pages.",
            fit.a, fit.b
        )
    });
    let shares = |row: &Row| {
        let regions = row.sets.iter().flat_map(|sets| &sets.regions);
        regions
            .map(|&(region, pages)| (region, pages as f64 / REGION_PAGES as f64))
            .collect()
    };
    let heat: Vec<_> = rows.iter().map(shares).collect();
    [
        section(
            "Pauses",
            "How long the guest stood still for each checkpoint.",
            &charts::steps("Pauses", "ms", first, &pauses),
        ),
        section(
            "Working and dirty sets",
            &format!(
                "What the producer stored, and what the instructions touched.{}",
                fit.unwrap_or_default()
            ),
            &charts::steps("Working and dirty sets", "MiB", first, &sizes),
        ),
        section(
            "Physical memory",
            "The stronger the colour, the more of a region's pages were touched. Regions never touched are left out.",
            &charts::heat_map(first, &heat, (REGION_PAGES * PAGE_SIZE) >> 20),
        ),
        section(
            "Load times",
            "How long a consumer took to load each sparse checkpoint.",
            &charts::steps("Load times", "ms", first, &loads),
        ),
    ]
}

pub fn render(
    recording: &Recording,
    summary: &Summary,
    profile: &Profile,
    sets: &WorkingSets,
) -> String {
    let rows = summary.intervals.iter().map(|replayed| {
        let found = sets
            .intervals()
            .binary_search_by_key(&replayed.interval.0, |sets| sets.interval);
        let recorded = recording.stats(replayed.interval).unwrap_or_default();
        Row {
            replayed,
            recorded,
            sets: found.ok().map(|index| &sets.intervals()[index]),
        }
    });
    let (rows, header) = (rows.collect::<Vec<_>>(), recording.header());
    let recorded_seconds = rows.iter().map(|row| seconds(row.recorded.duration)).sum();
    let [command, kernel, host] =
        [&header.command.join(" "), &header.kernel, &header.host_cpu].map(|text| escape(text));
    let overview = facts(&[
        ("recorded", format!("{recorded_seconds:.2} s")),
        (
            "engine",
            if header.engine == Engine::Kvm {
                "KVM"
            } else {
                "interpreter"
            }
            .into(),
        ),
        (
            "intervals verified",
            format!("{} of {}", summary.verified(), rows.len()),
        ),
        (
            "instructions",
            HumanCount(summary.instructions()).to_string(),
        ),
        ("guest memory", HumanBytes(header.memory_bytes).to_string()),
        ("stored", HumanBytes(recording.stored_bytes()).to_string()),
    ]);
    let failed: String = failures(summary)
        .map(|(report, why)| {
            format!(
                r#"<p class="failure">Interval {}: {}</p>"#,
                report.interval,
                escape(&why.to_string())
            )
        })
        .collect();
    let timeline = section(
        "Timeline",
        "The recording, and the replay that was made for this report, each from its own start.",
        &timeline(&rows),
    );
    let charts = per_interval(&rows, sets).concat();
    let hottest = section(
        "Hottest functions",
        "By the instructions run in each, without those that it calls.",
        &hottest(profile),
    );
    let speedup = section(
        "Speedup",
        "What running the consumers side by side gained in this replay.",
        &speedup(summary, recorded_seconds),
    );
    let predicted = predicted(recording, summary).unwrap_or_default();
    format!(
        r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>tracefan: {command}</title><style>{}</style>
<header><h1>{command}</h1><p>{kernel}, recorded on {host}</p>{overview}{failed}</header>
{timeline}{charts}{hottest}{speedup}{predicted}</html>
"#,
        include_str!("style.css")
    )
}
