//! The two files of the SimPoint tool. Each has a line for each cluster: its slice or its weight, and its label.

use super::choice::Pick;
use anyhow::{Context, bail, ensure};
use std::{collections::BTreeMap, fs::File, io::Read, path::Path};

const MAX_FILE_BYTES: u64 = 1 << 20;

fn text_of(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "it is larger than 1 MiB"
    );
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    ensure!(
        !is_malformed && !text.contains('\0'),
        "it is not text in UTF-8, or in UTF-16 with a byte-order mark"
    );
    Ok(text.into())
}

/// The values by their labels. `parse` gives `None` for one that is not `what`.
fn column<T>(
    path: &Path,
    what: &str,
    parse: fn(&str) -> Option<T>,
) -> anyhow::Result<BTreeMap<u64, T>> {
    let name = path.display();
    let text = text_of(path).with_context(|| format!("cannot read {name}"))?;
    let text = text.replace("\r\n", "\n");
    let mut values = BTreeMap::new();
    for (line, number) in text.split(['\n', '\r']).zip(1..) {
        let parsed = match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => continue,
            [value, label] => parse(value).zip(label.parse::<u64>().ok()),
            _ => None,
        };
        let Some((value, label)) = parsed else {
            bail!("{name}, line {number}: expected {what} and then the number of a cluster");
        };
        ensure!(
            values.insert(label, value).is_none(),
            "{name}, line {number}: cluster {label} is there twice"
        );
    }
    ensure!(!values.is_empty(), "{name} has no clusters");
    Ok(values)
}

pub fn read(points: &Path, weights: &Path) -> anyhow::Result<Vec<Pick>> {
    let slices = column(points, "the number of a slice", |text| text.parse().ok())?;
    let mut shares = column(weights, "a weight from 0 to 1", |text| {
        text.parse()
            .ok()
            .filter(|weight| (0.0..=1.0).contains(weight))
    })?;
    let mut picks: Vec<Pick> = Vec::new();
    for (label, slice) in slices {
        let weight = shares.remove(&label);
        let weight = weight
            .with_context(|| format!("{} has no weight for cluster {label}", weights.display()))?;
        ensure!(
            picks.iter().all(|pick| pick.slice != slice),
            "{} has slice {slice} twice",
            points.display()
        );
        picks.push(Pick { slice, weight });
    }
    if let Some(label) = shares.keys().next() {
        bail!("{} has no slice for cluster {label}", points.display());
    }
    Ok(picks)
}

pub fn check(picks: &[Pick], points: &Path, slices: usize, length: u64) -> anyhow::Result<()> {
    if let Some(pick) = picks.iter().find(|pick| pick.slice >= slices) {
        bail!(
            "{} names slice {}, but the run has only {slices} of {length} instructions; give the --slice and the filters that the vectors were exported with",
            points.display(),
            pick.slice
        );
    }
    Ok(())
}
