//! The depth-first search over orders, with dynamic partial-order reduction.
//!
//! Actors cannot be copied, so each branch is reached by building the simulation anew and taking
//! the same steps. The reduction follows one order, finds the *races* in it, which are conflicting
//! steps that nothing else orders, and plans a branch that reverses each (source sets). *Sleep sets*
//! keep a branch from repeating an order that an earlier one has covered.

use super::execution::Execution;
use super::schedule::{Schedule, Step};
use super::{Checker, Report, Verdict, replay};
use crate::actor::Simulation;
use crate::actor::footprint::{Footprint, Resource};
use crate::error::{Error, Result};

const NOT_REPEATABLE: &str = "the actors do something else when the same steps are taken again";

/// A state on the present path.
struct State {
    enabled: Vec<Step>,
    /// For each of those, the position of the step after which it became possible.
    enablers: Vec<Option<usize>>,
    /// The steps that must be tried from here.
    planned: Vec<Step>,
    /// The steps whose every continuation is covered, with what they would touch.
    asleep: Vec<(Step, Footprint)>,
}

/// A step on the present path.
struct Event {
    step: Step,
    footprint: Footprint,
    /// For each earlier position, whether the step there must come before this one.
    follows: Vec<bool>,
}

struct Search<'a> {
    checker: &'a Checker,
    /// The event at a position leads from the state there to the next.
    states: Vec<State>,
    events: Vec<Event>,
    report: Report,
}

impl State {
    fn is_asleep(&self, step: Step) -> bool {
        self.asleep.iter().any(|it| it.0 == step)
    }

    fn next_step(&self) -> Option<Step> {
        self.planned
            .iter()
            .copied()
            .find(|&step| !self.is_asleep(step))
    }

    fn plan(&mut self, step: Step) {
        if !self.planned.contains(&step) {
            self.planned.push(step);
        }
    }

    fn position_of(&self, step: Step) -> Option<usize> {
        self.enabled.binary_search(&step).ok()
    }
}

pub fn run(checker: &Checker, build: &dyn Fn() -> Simulation) -> Result<Report> {
    let mut search = Search {
        checker,
        states: Vec::new(),
        events: Vec::new(),
        report: Report {
            verdict: Verdict::Holds,
            states: 0,
            runs: 0,
        },
    };
    loop {
        let mut execution = search.retrace(build())?;
        search.descend(&mut execution)?;
        if execution.fault().is_some() {
            let schedule = Schedule(search.events.iter().map(|it| it.step).collect());
            let example = replay(build(), &schedule)?;
            let example = example.ok_or_else(|| Error::Parameter(NOT_REPEATABLE.into()))?;
            search.report.verdict = Verdict::Violated(Box::new(example));
            return Ok(search.report);
        }
        if !search.backtrack() {
            return Ok(search.report);
        }
        if search.report.states >= checker.max_states {
            search.report.verdict = Verdict::Incomplete;
            return Ok(search.report);
        }
    }
}

impl Search<'_> {
    /// Brings a new simulation into the last state of the path.
    fn retrace(&mut self, simulation: Simulation) -> Result<Execution> {
        self.report.runs += 1;
        let mut execution = Execution::new(simulation);
        if self.states.is_empty() {
            self.enter(execution.enabled());
        }
        for (position, state) in self.states.iter().enumerate() {
            if execution.enabled() != state.enabled {
                return Err(Error::Parameter(NOT_REPEATABLE.into()));
            }
            if let Some(event) = self.events.get(position) {
                execution.take(event.step)?;
            }
        }
        Ok(execution)
    }

    /// Takes steps until the run ends, goes wrong, or has only covered orders left.
    fn descend(&mut self, execution: &mut Execution) -> Result<()> {
        while let Some(step) = self.states.last().and_then(State::next_step) {
            if self.events.len() >= self.checker.max_steps {
                self.report.verdict = Verdict::Incomplete;
                self.states[self.events.len()].planned.clear();
                break;
            }
            let footprint = execution.take(step)?;
            self.events.push(Event {
                step,
                footprint,
                follows: Vec::new(),
            });
            if self.checker.reduces {
                for earlier in self.find_races() {
                    self.plan_reversal(earlier);
                }
            }
            self.enter(execution.enabled());
            if execution.fault().is_some() {
                break;
            }
        }
        Ok(())
    }

    /// Adds the state that the last event has led to.
    fn enter(&mut self, enabled: Vec<Step>) {
        self.report.states += 1;
        let mut state = State {
            enablers: vec![self.events.len().checked_sub(1); enabled.len()],
            enabled,
            planned: Vec::new(),
            asleep: Vec::new(),
        };
        if let (Some(before), Some(event)) = (self.states.last_mut(), self.events.last()) {
            for (old, step) in before.enabled.clone().into_iter().enumerate() {
                match state.position_of(step) {
                    _ if step == event.step => {}
                    Some(new) => state.enablers[new] = before.enablers[old],
                    // A step that the event has called off will never show up in a race.
                    None => before.plan(step),
                }
            }
            if self.checker.reduces {
                let independent = before
                    .asleep
                    .iter()
                    .filter(|it| !it.1.conflicts_with(&event.footprint));
                state.asleep = independent.cloned().collect();
            }
        }
        let awake = state
            .enabled
            .iter()
            .copied()
            .filter(|&step| !state.is_asleep(step));
        let wanted = if self.checker.reduces { 1 } else { usize::MAX };
        state.planned = awake.take(wanted).collect();
        self.states.push(state);
    }

    /// Notes which events the last one must follow, and returns those that it races with.
    fn find_races(&mut self) -> Vec<usize> {
        let last = self.events.len() - 1;
        let event = &self.events[last];
        let state = &self.states[last];
        let enabler = state
            .position_of(event.step)
            .and_then(|it| state.enablers[it]);
        let mut follows = vec![false; last];
        let mut races = Vec::new();
        for (position, earlier) in self.events[..last].iter().enumerate().rev() {
            let ends = |&id| event.footprint.resources.contains(&Resource::Operation(id));
            let has_started_it =
                matches!(event.step, Step::Finish(_)) && earlier.footprint.opened.iter().any(ends);
            let is_cause = enabler == Some(position) || has_started_it;
            if follows[position]
                || !(is_cause || earlier.footprint.conflicts_with(&event.footprint))
            {
                continue;
            }
            if !is_cause {
                races.push(position);
            }
            follows[position] = true;
            for (ours, &theirs) in follows.iter_mut().zip(&earlier.follows) {
                *ours |= theirs;
            }
        }
        self.events[last].follows = follows;
        races
    }

    /// Makes sure that some branch takes the last event before the one at `earlier`.
    fn plan_reversal(&mut self, earlier: usize) {
        let last = self.events.len() - 1;
        // That branch begins with the events that do not depend on the earlier one.
        let movable: Vec<_> = (earlier + 1..=last)
            .filter(|&it| it == last || !self.events[it].follows[earlier])
            .collect();
        let can_lead = |&&position: &&usize| {
            let mut before = movable.iter().take_while(|&&it| it < position);
            !before.any(|&it| self.events[position].follows[it])
        };
        let state = &mut self.states[earlier];
        let leaders: Vec<_> = movable
            .iter()
            .filter(can_lead)
            .map(|&position| self.events[position].step)
            .filter(|&step| state.position_of(step).is_some())
            .collect();
        let is_covered = leaders.iter().any(|step| state.planned.contains(step));
        if let (false, Some(&step)) = (is_covered, leaders.first()) {
            state.plan(step);
        }
    }

    /// Goes back to the last state with a step left to try. `false` if there is none.
    fn backtrack(&mut self) -> bool {
        while let Some(event) = self.events.pop() {
            self.states.pop();
            let state = &mut self.states[self.events.len()];
            state.asleep.push((event.step, event.footprint));
            if state.next_step().is_some() {
                return true;
            }
        }
        false
    }
}
