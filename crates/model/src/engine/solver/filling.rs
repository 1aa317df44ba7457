//! Progressive filling that re-solves only what a change can reach.
//!
//! A change spreads through *tight* constraints, those that froze a variable in the last solve.
//! A slack constraint joins with just the capacity that the unreached variables leave. Should it
//! fill all the same, it turns tight and the solve is repeated on the wider scope. The result is
//! that of a full solve: every unreached variable keeps a bottleneck that nothing has touched.
//!
//! Levels and rates are computed by the same operations as in SimGrid, divisions included. Feedback
//! between flows can grow a difference in the last bit into a different schedule.

use super::{ConstraintId, Slab, Solver, Use, Variable, VariableId};
use std::cmp::Reverse;

/// Once subtraction has left less than this share of a sum, too many of its digits have cancelled.
const SUM_AGAIN_BELOW: f64 = 1e-4;

/// A constraint's state while the level rises.
#[derive(Debug)]
pub struct Filling {
    constraint: ConstraintId,
    reached: usize,
    unfrozen: usize,
    /// What the reached users took before the pass.
    reached_usage: f64,
    /// What the frozen and the unreached users take.
    taken: f64,
    /// Σ coefficient / weight over the unfrozen users.
    demand: f64,
    /// `demand` when it was last summed afresh.
    summed_demand: f64,
    is_full: bool,
}

/// What stops the level from rising. At equal levels they apply in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Limit {
    Fatpipe(u32),
    Shared(u32),
    Bound(VariableId, u64),
}

impl Filling {
    fn new(constraint: ConstraintId) -> Self {
        let (reached_usage, taken, demand, summed_demand) = Default::default();
        Self {
            constraint,
            reached: 0,
            unfrozen: 0,
            reached_usage,
            taken,
            demand,
            summed_demand,
            is_full: false,
        }
    }
}

impl<O: Copy> Solver<O> {
    /// Appends each variable that was solved again, with its owner and its rate.
    pub fn solve(&mut self, changes: &mut Vec<(VariableId, O, f64)>) {
        loop {
            self.gather();
            self.fill();
            if !self.widen() {
                break;
            }
        }
        self.dirty_variables.clear();
        self.dirty_constraints.clear();
        for filling in &self.fillings {
            let constraint = &mut self.constraints[filling.constraint as usize];
            constraint.usage = filling.taken;
            constraint.is_tight = filling.is_full;
        }
        for &id in &self.scope {
            let variable = &mut self.variables[id];
            if let Some(rate) = variable.next_rate {
                variable.rate = rate;
                changes.push((id, variable.owner, rate));
            }
        }
    }

    /// Finds the scope, and the level at which each limit in it applies.
    fn gather(&mut self) {
        self.pass += 1;
        self.scope.clear();
        self.fillings.clear();
        let mut limits = std::mem::take(&mut self.limits).into_vec();
        limits.clear();
        let Self {
            constraints,
            variables,
            scope,
            fillings,
            pass,
            ..
        } = self;
        let reach =
            |id: VariableId, variables: &mut Slab<Variable<O>>, scope: &mut Vec<VariableId>| {
                if let Some(variable) = variables
                    .get_mut(id)
                    .filter(|variable| variable.pass != *pass)
                {
                    variable.pass = *pass;
                    variable.next_rate = None;
                    scope.push(id);
                }
            };
        for &id in &self.dirty_variables {
            reach(id, variables, scope);
        }
        self.dirty_constraints.sort_unstable();
        self.dirty_constraints.dedup();
        for &id in &self.dirty_constraints {
            for user in &constraints[id as usize].users {
                reach(user.0, variables, scope);
            }
        }
        let mut next = 0;
        while let Some(&id) = scope.get(next) {
            next += 1;
            let Variable {
                weight,
                bound,
                rate,
                ..
            } = variables[id];
            // Where the first constraint fills that it has to itself.
            let mut own_level = f64::INFINITY;
            let mut is_alone = true;
            for at in 0..variables[id].uses.len() {
                let Use {
                    constraint,
                    coefficient,
                    ..
                } = variables[id].uses[at];
                let it = &mut constraints[constraint as usize];
                if it.users.len() == 1 {
                    own_level = own_level.min(it.capacity / (coefficient / weight));
                    continue;
                }
                is_alone = false;
                if it.pass != *pass {
                    it.pass = *pass;
                    it.slot = fillings.len() as u32;
                    fillings.push(Filling::new(constraint));
                    if it.is_tight {
                        for user in &it.users {
                            reach(user.0, variables, scope);
                        }
                    }
                }
                let filling = &mut fillings[it.slot as usize];
                filling.reached += 1;
                filling.reached_usage += coefficient * rate;
                filling.demand += coefficient / weight;
            }
            let (level, bound) = if bound * weight < own_level {
                (bound * weight, bound)
            } else {
                (own_level, own_level / weight)
            };
            if is_alone {
                variables[id].next_rate = Some(bound);
            } else {
                limits.push(Reverse((
                    level.to_bits(),
                    Limit::Bound(id, bound.to_bits()),
                )));
            }
        }
        for slot in 0..self.fillings.len() as u32 {
            let filling = &mut self.fillings[slot as usize];
            let it = &self.constraints[filling.constraint as usize];
            filling.unfrozen = filling.reached;
            filling.summed_demand = filling.demand;
            if filling.reached < it.users.len() {
                filling.taken = it.usage - filling.reached_usage;
            }
            let limit = if it.is_fatpipe {
                Limit::Fatpipe(slot)
            } else {
                Limit::Shared(slot)
            };
            limits.push(Reverse((self.level(slot).to_bits(), limit)));
        }
        self.limits = limits.into();
    }

    /// The level at which this constraint fills, if no more of its users freeze before.
    fn level(&mut self, slot: u32) -> f64 {
        let filling = &mut self.fillings[slot as usize];
        let it = &self.constraints[filling.constraint as usize];
        let demands = it.users.iter().filter_map(|&(user, at)| {
            let user = &self.variables[user];
            (user.pass == self.pass && user.next_rate.is_none())
                .then(|| user.uses[at as usize].coefficient / user.weight)
        });
        if it.is_fatpipe {
            return it.capacity / demands.fold(0.0, f64::max);
        }
        if filling.demand < filling.summed_demand * SUM_AGAIN_BELOW {
            filling.demand = demands.sum();
            filling.summed_demand = filling.demand;
        }
        if it.capacity > filling.taken {
            (it.capacity - filling.taken) / filling.demand
        } else {
            0.0
        }
    }

    /// Raises the level until every variable in scope is frozen. Freezing only ever raises the
    /// levels of constraints, so a stale entry surfaces early and is put back.
    fn fill(&mut self) {
        // Each variable that shares a constraint has its bound among the limits.
        let mut unfrozen = self.limits.len() - self.fillings.len();
        while unfrozen > 0 {
            let Some(Reverse((queued_level, limit))) = self.limits.pop() else {
                break;
            };
            let slot = match limit {
                Limit::Bound(id, bound) => {
                    unfrozen -= usize::from(self.freeze(id, |_| f64::from_bits(bound)));
                    continue;
                }
                Limit::Fatpipe(slot) | Limit::Shared(slot)
                    if self.fillings[slot as usize].unfrozen > 0 =>
                {
                    slot
                }
                _ => continue,
            };
            let level = self.level(slot);
            if level.to_bits() > queued_level {
                self.limits.push(Reverse((level.to_bits(), limit)));
                continue;
            }
            self.fillings[slot as usize].is_full = true;
            let constraint = self.fillings[slot as usize].constraint as usize;
            for at in 0..self.constraints[constraint].users.len() {
                unfrozen -= usize::from(
                    self.freeze(self.constraints[constraint].users[at].0, |weight| {
                        level / weight
                    }),
                );
            }
        }
    }

    /// Returns `false` if the variable is out of scope or frozen already.
    fn freeze(&mut self, id: VariableId, rate_for_weight: impl FnOnce(f64) -> f64) -> bool {
        let variable = &mut self.variables[id];
        if variable.pass != self.pass || variable.next_rate.is_some() {
            return false;
        }
        let rate = rate_for_weight(variable.weight);
        variable.next_rate = Some(rate);
        for it in &variable.uses {
            let constraint = &self.constraints[it.constraint as usize];
            if constraint.pass == self.pass {
                let filling = &mut self.fillings[constraint.slot as usize];
                filling.unfrozen -= 1;
                filling.taken += it.coefficient * rate;
                filling.demand -= it.coefficient / variable.weight;
            }
        }
        true
    }

    /// Turns tight the constraints that filled without all their users. Returns whether any did.
    fn widen(&mut self) -> bool {
        let mut widened = false;
        for filling in self.fillings.iter().filter(|filling| filling.is_full) {
            let constraint = &mut self.constraints[filling.constraint as usize];
            if filling.reached < constraint.users.len() {
                constraint.is_tight = true;
                widened = true;
            }
        }
        widened
    }
}
