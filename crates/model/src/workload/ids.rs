//! The ids of a workload's activities.
//!
//! A program writes any large workload, and it counts: `send17`, `send18`. Such an id is kept as
//! its stem and its counter, and is found by indexing. Any other id is kept as text, and hashed.

use super::column::Column;
use crate::names::Names;
use std::fmt;

/// Ids that look counted but are not, such as hashes, would each start a series.
const MAX_SERIES: usize = 4096;
const VACANT: u32 = u32::MAX;

/// The activities whose ids share a stem, by counter from `first` on.
#[derive(Debug)]
struct Series {
    first: u32,
    members: usize,
    activities: Vec<u32>,
}

#[derive(Debug, Default)]
pub struct Ids {
    stems: Names,
    series: Vec<Series>,
    texts: Names,
    /// The activity of each of `texts`.
    text_activities: Vec<u32>,
    /// For each activity 1 + its stem and its counter, or 0 and its place in `texts`.
    stem_column: Column,
    counter_column: Column,
}

/// An id as it was written.
pub struct Id<'a> {
    pub stem: &'a str,
    pub counter: Option<u32>,
}

impl fmt::Display for Id<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.stem)?;
        self.counter.map_or(Ok(()), |counter| counter.fmt(out))
    }
}

/// Leading zeros stay with the stem, so that the two parts give the id back.
fn split(id: &str) -> Option<(&str, u32)> {
    let mut stem_length = None;
    let mut counter = 0;
    let mut power = 1;
    for (at, digit) in id
        .bytes()
        .enumerate()
        .rev()
        .take(9)
        .take_while(|it| it.1.is_ascii_digit())
    {
        counter += u32::from(digit - b'0') * power;
        power *= 10;
        if digit != b'0' || stem_length.is_none() {
            stem_length = Some(at);
        }
    }
    Some((&id[..stem_length?], counter))
}

impl Series {
    fn find(&self, counter: u32) -> Option<u32> {
        self.activities
            .get(counter.checked_sub(self.first)? as usize)
            .copied()
            .filter(|&it| it != VACANT)
    }

    /// Refuses a counter that would leave the series mostly vacant.
    fn admit(&mut self, counter: u32, activity: u32) -> Option<()> {
        let at = Some(counter.checked_sub(self.first)? as usize)
            .filter(|&at| at < 8 * self.members + 64)?;
        self.activities
            .resize(self.activities.len().max(at + 1), VACANT);
        self.activities[at] = activity;
        self.members += 1;
        Some(())
    }
}

impl Ids {
    pub fn get(&self, activity: u32) -> Id<'_> {
        let counter = self.counter_column.get(activity);
        match self.stem_column.get(activity).checked_sub(1) {
            Some(stem) => Id {
                stem: self.stems.name(stem),
                counter: Some(counter),
            },
            None => Id {
                stem: self.texts.name(counter),
                counter: None,
            },
        }
    }

    pub fn find(&self, id: &str) -> Option<u32> {
        let counted = || {
            split(id).and_then(|(stem, it)| self.series[self.stems.find(stem)? as usize].find(it))
        };
        counted().or_else(|| self.find_text(id))
    }

    fn find_text(&self, id: &str) -> Option<u32> {
        if self.text_activities.is_empty() {
            return None;
        }
        self.texts
            .find(id)
            .map(|text| self.text_activities[text as usize])
    }

    /// The next activity's number, or as an error that of the activity which has this id.
    pub fn insert(&mut self, id: &str) -> Result<u32, u32> {
        let activity = self.stem_column.len();
        let counted =
            split(id).and_then(|(stem, counter)| Some((self.series_of(stem, counter)?, counter)));
        let in_series =
            counted.and_then(|(stem, counter)| self.series[stem as usize].find(counter));
        if let Some(other) = in_series.or_else(|| self.find_text(id)) {
            return Err(other);
        }
        let admitted = counted.and_then(|(stem, counter)| {
            self.series[stem as usize]
                .admit(counter, activity)
                .map(|()| (stem + 1, counter))
        });
        let (stem, counter) = admitted.unwrap_or_else(|| {
            self.text_activities.push(activity);
            (0, self.texts.intern(id))
        });
        self.stem_column.push(stem);
        self.counter_column.push(counter);
        Ok(activity)
    }

    /// A new stem starts a series at this counter, if there is room for one.
    fn series_of(&mut self, stem: &str, counter: u32) -> Option<u32> {
        self.stems.find(stem).or_else(|| {
            (self.series.len() < MAX_SERIES).then(|| {
                self.series.push(Series {
                    first: counter,
                    members: 0,
                    activities: Vec::new(),
                });
                self.stems.intern(stem)
            })
        })
    }

    /// Frees the memory that only `find` and `insert` need.
    pub fn drop_index(&mut self) {
        (self.series, self.text_activities) = Default::default();
        self.texts.drop_index();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_id_is_found_kept_as_written_and_refused_a_second_time() {
        let odd = [
            "",
            "0",
            "00",
            "é7",
            "a5",
            "a05",
            "a4",
            "a900",
            "a1000000000",
            "a99999999999",
            "a5b",
        ];
        let mut all: Vec<_> = odd.map(String::from).into();
        // The series grows past `a900`, which came too early for it.
        all.extend((6..2000).filter(|&it| it != 900).map(|it| format!("a{it}")));
        all.extend((0..MAX_SERIES + 9).map(|it| format!("{it}-1")));
        let mut ids = Ids::default();
        for (number, id) in (0..).zip(&all) {
            assert_eq!((ids.find(id), ids.insert(id)), (None, Ok(number)), "{id}");
        }
        for (number, id) in (0..).zip(&all) {
            assert_eq!(
                (ids.find(id), ids.insert(id)),
                (Some(number), Err(number)),
                "{id}"
            );
            assert_eq!(&ids.get(number).to_string(), id);
        }
    }

    #[test]
    fn counted_ids_take_no_text() {
        let mut ids = Ids::default();
        for it in 0..3000 {
            assert_eq!(
                ids.insert(&format!("{}{it:05}", ["get", "put"][it % 2])),
                Ok(it as u32)
            )
        }
        assert_eq!(ids.texts.len(), 0);
    }
}
