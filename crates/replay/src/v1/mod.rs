//! Resolves the ambiguous landmarks of format version 1. Later ones are exact, and are never searched.
//!
//! A landmark's state can recur, as in a long inner loop whose outer one counts on the heap. The first match
//! is then too early, and the replay falls behind the recording. The search takes later matches of the last
//! landmarks before the divergence until the interval verifies, or at least gets further.

use crate::{
    Divergence, Failure, Load,
    consumer::{Consumer, Passed, Skips},
    interval::Plan,
};
use std::{collections::HashMap, rc::Rc};
use tracefan_cpu::{Frame, Page};

/// How many landmarks are tried for one divergence.
const CANDIDATES: usize = 8;
/// Setting up a consumer, or a savepoint with its verification, costs about as much as these steps.
const CONSUMER_STEPS: u64 = 10_000_000;
const SAVEPOINT_STEPS: u64 = 100_000;
/// A search may cost two replays of the longest possible interval, and setting up this many consumers.
const SPARE_CONSUMERS: u64 = 32;

type Landmarks = Vec<Passed>;

/// What came of the later matches of one landmark. `skipped` is how many of its matches were passed.
enum Attempt {
    Verified {
        skipped: u64,
    },
    Further {
        skipped: u64,
        divergence: Box<Divergence>,
        landmarks: Landmarks,
    },
    Exhausted,
}

/// The last landmark of each thread, latest first; then the ones before those.
fn candidates(landmarks: &Landmarks) -> Vec<usize> {
    let mut later_in_thread = HashMap::new();
    let mut ranked = Vec::new();
    for passed in landmarks.iter().rev() {
        let later = later_in_thread.entry(passed.thread).or_insert(0_usize);
        ranked.push((*later, passed.event));
        *later += 1;
    }
    ranked.sort_by_key(|&(rank, _)| rank);
    ranked.truncate(CANDIDATES);
    ranked.into_iter().map(|(_, event)| event).collect()
}

fn is_further(new: &Divergence, old: &Divergence) -> bool {
    let has_fewer_wrong_pages = !new.frames.is_empty() && new.frames.len() < old.frames.len();
    new.event > old.event || new.event == old.event && has_fewer_wrong_pages
}

/// `Ok(None)` for a divergence, which only ends one try.
fn unless_diverged<T>(result: Result<T, Failure>) -> Result<Option<T>, Failure> {
    match result {
        Err(Failure::Diverged(_)) => Ok(None),
        other => other.map(Some),
    }
}

struct Search<'a> {
    plan: &'a Rc<Plan>,
    skips: Skips,
    /// The steps left to spend.
    budget: u64,
}

impl Search<'_> {
    /// Tries each later match of the landmark at `event`.
    fn attempt(&mut self, event: usize, divergence: &Divergence) -> Result<Attempt, Failure> {
        let mut consumer = Consumer::new(self.plan, Load::Sparse, None)?;
        let mut skipped = self.skips.get(&event).copied().unwrap_or(0);
        // Later choices were made for the earlier match.
        let mut skips = self.skips.clone();
        skips.split_off(&(event + 1));
        consumer.replay_up_to(event, &skips)?;
        consumer.arrive(&skips)?;
        // A wrong page that nothing writes after the landmark must be right at the landmark already.
        let mut settled: Option<(Frame, Page)> = None;
        let mut overhead = CONSUMER_STEPS;
        let mut attempt = Attempt::Exhausted;
        while consumer.cpu.steps() + overhead < self.budget
            && unless_diverged(consumer.next_match())?.is_some()
        {
            skipped += 1;
            if let Some((frame, page)) = &settled
                && consumer.cpu.ram().page(*frame) != *page
            {
                continue;
            }
            overhead += SAVEPOINT_STEPS;
            let savepoint = consumer.save();
            let new = match consumer.consume().and_then(|()| consumer.finish(&skips)) {
                Ok(()) => return Ok(Attempt::Verified { skipped }),
                Err(Failure::Diverged(new)) => new,
                Err(other) => return Err(other),
            };
            if is_further(&new, divergence) {
                attempt = Attempt::Further {
                    skipped,
                    divergence: new,
                    landmarks: consumer.landmarks.clone(),
                };
                break;
            }
            let written = consumer.roll_back(&savepoint);
            if let Some(&frame) = new.frames.iter().find(|frame| !written.contains(frame)) {
                let only_it = [frame].into_iter().collect();
                self.plan
                    .end
                    .read(&only_it, |_, page| settled = Some((frame, *page)))?;
            }
        }
        self.budget = self.budget.saturating_sub(consumer.cpu.steps() + overhead);
        Ok(attempt)
    }

    fn choose(&mut self, event: usize, skipped: u64) {
        self.skips.split_off(&event);
        self.skips.insert(event, skipped);
    }
}

/// The matches to skip so that the interval verifies, if the search finds any within a bound that
/// follows from the recorded time.
pub(crate) fn resolve(
    plan: &Rc<Plan>,
    mut divergence: Box<Divergence>,
    mut landmarks: Landmarks,
) -> Result<Option<Skips>, Failure> {
    let budget = plan
        .max_steps
        .saturating_mul(2)
        .saturating_add(SPARE_CONSUMERS * CONSUMER_STEPS);
    let mut search = Search {
        plan,
        skips: Skips::new(),
        budget,
    };
    'divergences: loop {
        for event in candidates(&landmarks) {
            if search.budget == 0 {
                break;
            }
            match search.attempt(event, &divergence)? {
                Attempt::Verified { skipped } => {
                    search.choose(event, skipped);
                    return Ok(Some(search.skips));
                }
                Attempt::Further {
                    skipped,
                    divergence: next,
                    landmarks: passed,
                } => {
                    search.choose(event, skipped);
                    divergence = next;
                    landmarks = passed;
                    continue 'divergences;
                }
                Attempt::Exhausted => {}
            }
        }
        return Ok(None);
    }
}

/// The same for an interval that has not been replayed yet. Only an ambiguous one is replayed for it.
pub(crate) fn skips_of(plan: &Rc<Plan>) -> Result<Skips, Failure> {
    if !plan.is_ambiguous {
        return Ok(Skips::new());
    }
    let mut consumer = Consumer::new(plan, Load::Sparse, None)?;
    match consumer.finish(&Skips::new()) {
        Ok(()) => Ok(Skips::new()),
        Err(Failure::Diverged(divergence)) => {
            let skips = resolve(plan, divergence.clone(), consumer.landmarks)?;
            skips.ok_or(Failure::Diverged(divergence))
        }
        Err(other) => Err(other),
    }
}
