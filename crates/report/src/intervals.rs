//! What is known of each interval, and the charts that have a column for each.

use crate::html::section;
use tracefan_analyses::{IntervalSets, REGION_PAGES, WorkingSets};
use tracefan_arch::PAGE_SIZE;
use tracefan_plot::charts;
use tracefan_replay::{IntervalReport, Recording, Summary};
use tracefan_store::IntervalStats;

/// All that is known of one interval. One that failed may lack a part.
pub struct Row<'a> {
    pub replayed: &'a IntervalReport,
    pub recorded: IntervalStats,
    sets: Option<&'a IntervalSets>,
}

pub fn rows<'a>(
    recording: &Recording,
    summary: &'a Summary,
    sets: &'a WorkingSets,
) -> Vec<Row<'a>> {
    let sets = sets.intervals();
    let rows = summary.intervals.iter().map(|replayed| {
        let found = sets.binary_search_by_key(&replayed.interval.0, |sets| sets.interval);
        Row {
            replayed,
            recorded: recording.stats(replayed.interval).unwrap_or_default(),
            sets: found.ok().map(|index| &sets[index]),
        }
    });
    rows.collect()
}

pub fn seconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / 1e9
}

fn first(rows: &[Row]) -> u32 {
    rows.first().map_or(0, |row| row.replayed.interval.0)
}

fn milliseconds_chart(title: &str, rows: &[Row], seconds: fn(&Row) -> f64) -> String {
    let values = rows.iter().map(|row| 1e3 * seconds(row)).collect();
    charts::steps(title, "ms", first(rows), &[(title, values)])
}

pub fn pauses(rows: &[Row]) -> String {
    section(
        "Pauses",
        "How long the guest stood still for each checkpoint.",
        &milliseconds_chart("Pauses", rows, |row| seconds(row.recorded.pause)),
    )
}

pub fn load_times(rows: &[Row]) -> String {
    section(
        "Load times",
        "How long a consumer took to load each sparse checkpoint.",
        &milliseconds_chart("Load times", rows, |row| {
            row.replayed.load_time.as_secs_f64()
        }),
    )
}

pub fn set_sizes(rows: &[Row], sets: &WorkingSets) -> String {
    const TITLE: &str = "Working and dirty sets";
    let mebibytes = |pages: fn(&Row) -> u64| -> Vec<f64> {
        let bytes = rows.iter().map(|row| pages(row) as f64 * PAGE_SIZE as f64);
        bytes.map(|bytes| bytes / f64::from(1 << 20)).collect()
    };
    let recorded = mebibytes(|row| row.recorded.working_set_frames);
    let dirty = mebibytes(|row| row.recorded.changed_frames);
    let exact = mebibytes(|row| row.sets.map_or(0, |sets| sets.total as u64));
    let written = mebibytes(|row| row.sets.map_or(0, |sets| sets.written as u64));
    let series = [
        ("recorded working set", recorded),
        ("dirty set", dirty),
        ("exact working set", exact),
        ("exact written set", written),
    ];
    let mut note = String::from("What the producer stored, and what the instructions touched.");
    if let Some(fit) = sets.fit() {
        note += &format!(
            " An interval of L seconds touches {:.0}·ln(L) {:+.0} pages.",
            fit.a, fit.b
        );
    }
    section(
        TITLE,
        &note,
        &charts::steps(TITLE, "MiB", first(rows), &series),
    )
}

pub fn physical_memory(rows: &[Row]) -> String {
    let shares = |row: &Row| {
        let regions = row.sets.iter().flat_map(|sets| &sets.regions);
        regions
            .map(|&(region, pages)| (region, pages as f64 / REGION_PAGES as f64))
            .collect()
    };
    let heat: Vec<_> = rows.iter().map(shares).collect();
    section(
        "Physical memory",
        "The stronger the colour, the more of a region's pages were touched. Regions never touched are left out.",
        &charts::heat_map(first(rows), &heat, (REGION_PAGES * PAGE_SIZE) >> 20),
    )
}
