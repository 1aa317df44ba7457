//! The counts of the caches, as JSON and as a table.

use super::{Caches, cores::Tally};
use crate::{Shown, Table};
use serde_json::{Value, json};
use tracefan_text::words::{grouped, percent};
use tracefan_trace::Recording;

fn to_json(tallies: impl IntoIterator<Item = Tally>, has_coherence: bool) -> Value {
    let level = |tally: Tally| {
        let mut counts = json!(tally.counts);
        counts["uncertain_misses"] = 0.into();
        if has_coherence {
            counts["invalidations"] = tally.coherence.invalidations.into();
            counts["coherence_misses"] = tally.coherence.coherence_misses.into();
        }
        (tally.name, counts)
    };
    tallies.into_iter().map(level).collect()
}

fn row(Tally { name, counts, .. }: &Tally) -> String {
    format!(
        "{name:5} {:>16} {:>14} {:8.3}% {:>14}",
        grouped(counts.accesses),
        grouped(counts.misses),
        percent(counts.misses, counts.accesses),
        grouped(counts.write_backs)
    )
}

fn row_of_cpu(cpu: &str, tally: &Tally) -> String {
    let coherence_misses = grouped(tally.coherence.coherence_misses);
    format!("{cpu:3} {} {coherence_misses:>12}", row(tally))
}

impl Caches {
    fn totals(&self) -> impl Iterator<Item = Tally> {
        self.hierarchy.totals()
    }

    fn tallies_of_each_cpu(&self) -> Vec<Vec<Tally>> {
        self.hierarchy.tallies_of_each_cpu().into_iter().collect()
    }
}

impl Shown for Caches {
    fn json(&self) -> Value {
        let cpus = self.tallies_of_each_cpu();
        let mut levels = to_json(self.totals(), !cpus.is_empty());
        if !cpus.is_empty() {
            levels["cpus"] = cpus.into_iter().map(|cpu| to_json(cpu, true)).collect();
        }
        levels
    }

    fn table(&self, _: &Recording) -> Table {
        let title =
            "cache: the whole machine is simulated, and what passes the filters is counted".into();
        let head = format!(
            "level {:>16} {:>14} miss rate {:>14}",
            "accesses", "misses", "write-backs"
        );
        let cpus = self.tallies_of_each_cpu();
        if cpus.is_empty() {
            let rows = self.totals().map(|total| row(&total)).collect();
            return Table { title, head, rows };
        }
        let mut rows = Vec::from_iter(self.totals().map(|total| row_of_cpu("all", &total)));
        for (number, tallies) in cpus.iter().enumerate() {
            rows.extend(
                tallies
                    .iter()
                    .map(|tally| row_of_cpu(&number.to_string(), tally)),
            );
        }
        let head = format!("cpu {head} {:>12}", "coherence");
        Table { title, head, rows }
    }

    fn is_empty(&self) -> bool {
        self.counts().all(|(_, counts)| counts.accesses == 0)
    }
}
