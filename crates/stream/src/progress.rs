//! How far the reading of a selection has come.

use crate::{Delivery, count_before, route::Route};
use tracefan_job::{Meter, Notice};
use tracefan_replay::{Interval, Recording};

pub(crate) struct Progress<'a> {
    route: &'a Route,
    meter: Meter<'a>,
    interval: Option<Interval>,
    /// Of the next instruction.
    number: u64,
}

impl<'a> Progress<'a> {
    pub fn start(
        route: &'a Route,
        recording: &'a Recording,
        notify: &'a (dyn Fn(Notice) + Sync),
    ) -> Self {
        let is_needed = |interval| route.needs(Interval(interval));
        Self {
            route,
            meter: Meter::start(
                "exporting",
                recording,
                route.intervals.clone(),
                is_needed,
                notify,
            ),
            interval: None,
            number: 0,
        }
    }

    /// Writing takes longer than passing over, so ranges with an end count by their instructions. Only a range
    /// without one counts by intervals.
    pub fn note(&mut self, delivery: &Delivery) {
        let ranges = &self.route.ranges;
        let end = ranges.last().map(|it| it.end).filter(|&end| end < u64::MAX);
        let earlier = self.interval.replace(delivery.interval);
        let is_new = earlier != self.interval;
        let Some(end) = end else {
            earlier
                .filter(|_| is_new)
                .inspect(|&it| self.meter.done(it));
            return;
        };
        let first = delivery.first_number.filter(|_| is_new);
        let first = first.unwrap_or(self.number);
        self.number = first.saturating_add(delivery.instructions());
        let [before, done, all] = [first, self.number, end].map(|it| count_before(ranges, it));
        if done > before {
            self.meter.reach(done as f64 / all as f64);
        }
    }
}
