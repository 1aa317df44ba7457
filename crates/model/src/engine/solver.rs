//! Weighted max-min sharing that re-solves only what a change can reach.
//!
//! A change spreads through *tight* constraints, those that froze a variable in the last solve.
//! A slack constraint joins with just the capacity that the unreached variables leave. Should it
//! fill all the same, it turns tight and the solve is repeated on the wider scope. The result is
//! that of a full solve: every unreached variable keeps a bottleneck that nothing has touched.

use super::slab::Slab;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub type ConstraintId = u32;
pub type VariableId = u32;

#[derive(Debug, Default)]
struct Constraint {
    capacity: f64,
    is_fatpipe: bool,
    /// A variable and the position of this constraint among its uses.
    users: Vec<(VariableId, u32)>,
    /// Σ coefficient × rate. It and `is_tight` are kept only while there are two users or more:
    /// with one, the constraint is merely a bound on it.
    usage: f64,
    is_tight: bool,
    /// The pass in which `slot` was set.
    pass: u64,
    slot: u32,
}

#[derive(Clone, Copy, Debug)]
struct Use {
    constraint: ConstraintId,
    /// Where the variable stands among the constraint's users.
    position: u32,
    coefficient: f64,
}

#[derive(Debug)]
struct Variable<O> {
    owner: O,
    /// 1 / weight.
    share: f64,
    bound: f64,
    rate: f64,
    uses: Vec<Use>,
    pass: u64,
    /// Set when the current pass freezes it.
    next_rate: Option<f64>,
}

/// A constraint's state while the level rises.
#[derive(Debug)]
struct Filling {
    constraint: ConstraintId,
    reached: usize,
    unfrozen: usize,
    /// What the reached users took before the pass.
    reached_usage: f64,
    /// What the frozen and the unreached users take.
    taken: f64,
    /// Σ coefficient × share over the unfrozen users.
    demand: f64,
    /// `demand` when it was last summed afresh.
    summed_demand: f64,
    is_full: bool,
}

/// What stops the level from rising. At equal levels they apply in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Limit {
    Fatpipe(u32),
    Shared(u32),
    Bound(VariableId, u64),
}

#[derive(Debug)]
pub struct Solver<O> {
    constraints: Vec<Constraint>,
    variables: Slab<Variable<O>>,
    dirty_variables: Vec<VariableId>,
    dirty_constraints: Vec<ConstraintId>,
    pass: u64,
    scope: Vec<VariableId>,
    fillings: Vec<Filling>,
    /// Levels as bits, which sort like the non-negative numbers that they stand for.
    limits: BinaryHeap<Reverse<(u64, Limit)>>,
}

impl<O: Copy> Solver<O> {
    pub fn new() -> Self {
        Self {
            constraints: Vec::new(),
            variables: Slab::default(),
            dirty_variables: Vec::new(),
            dirty_constraints: Vec::new(),
            pass: 0,
            scope: Vec::new(),
            fillings: Vec::new(),
            limits: BinaryHeap::new(),
        }
    }

    pub fn add_constraint(&mut self, capacity: f64, is_fatpipe: bool) -> ConstraintId {
        self.constraints.push(Constraint { capacity, is_fatpipe, ..Constraint::default() });
        self.constraints.len() as u32 - 1
    }

    pub fn capacity(&self, id: ConstraintId) -> f64 {
        self.constraints[id as usize].capacity
    }

    pub fn set_capacity(&mut self, id: ConstraintId, capacity: f64) {
        let constraint = &mut self.constraints[id as usize];
        if constraint.capacity != capacity {
            (constraint.capacity, constraint.is_tight) = (capacity, true);
            self.dirty_constraints.push(id);
        }
    }

    pub fn owners(&self, id: ConstraintId) -> Vec<O> {
        self.constraints[id as usize].users.iter().map(|user| self.variables[user.0].owner).collect()
    }

    /// How much of the capacity is taken.
    pub fn load(&self, id: ConstraintId) -> f64 {
        let constraint = &self.constraints[id as usize];
        let loads = constraint.users.iter().map(|&(user, at)| {
            let user = &self.variables[user];
            user.uses[at as usize].coefficient * user.rate
        });
        loads.fold(0.0, |total, load| if constraint.is_fatpipe { load.max(total) } else { total + load })
    }

    pub fn constraints_of(&self, id: VariableId) -> impl Iterator<Item = ConstraintId> {
        self.variables[id].uses.iter().map(|it| it.constraint)
    }

    /// Adds a variable at rate 0. A constraint may be named repeatedly: its coefficients add up,
    /// or for a fatpipe the largest counts.
    pub fn add(
        &mut self,
        owner: O,
        weight: f64,
        bound: f64,
        uses: impl Iterator<Item = (ConstraintId, f64)>,
    ) -> VariableId {
        let variable = Variable {
            owner,
            share: share(weight),
            bound,
            rate: 0.0,
            uses: Vec::new(),
            pass: 0,
            next_rate: None,
        };
        let id = self.variables.insert(variable);
        let mut merged: Vec<Use> = Vec::with_capacity(uses.size_hint().0);
        for (constraint, coefficient) in uses {
            let it = &mut self.constraints[constraint as usize];
            match it.users[..] {
                [.., (last, at)] if last == id => {
                    let sum = &mut merged[at as usize].coefficient;
                    *sum = if it.is_fatpipe { sum.max(coefficient) } else { *sum + coefficient };
                    continue;
                }
                [(only, at)] => {
                    let only = &self.variables[only];
                    (it.usage, it.is_tight) = (only.uses[at as usize].coefficient * only.rate, true);
                }
                _ => {}
            }
            merged.push(Use { constraint, position: it.users.len() as u32, coefficient });
            it.users.push((id, merged.len() as u32 - 1));
        }
        self.variables[id].uses = merged;
        self.dirty_variables.push(id);
        id
    }

    pub fn update(&mut self, id: VariableId, weight: f64, bound: f64) {
        let variable = &mut self.variables[id];
        if (variable.share, variable.bound) != (share(weight), bound) {
            (variable.share, variable.bound) = (share(weight), bound);
            self.dirty_variables.push(id);
        }
    }

    pub fn remove(&mut self, id: VariableId) {
        let variable = self.variables.remove(id);
        for Use { constraint, position, coefficient } in variable.uses {
            let it = &mut self.constraints[constraint as usize];
            it.users.swap_remove(position as usize);
            if let Some(&(moved, at)) = it.users.get(position as usize) {
                self.variables[moved].uses[at as usize].position = position;
            }
            it.usage -= coefficient * variable.rate;
            if it.is_tight && !it.users.is_empty() {
                self.dirty_constraints.push(constraint);
            }
        }
    }

    pub fn is_dirty(&self) -> bool {
        !(self.dirty_variables.is_empty() && self.dirty_constraints.is_empty())
    }

    /// Appends each variable whose rate has changed, with its owner and the new rate.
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
            (constraint.usage, constraint.is_tight) = (filling.taken, filling.is_full);
        }
        for &id in &self.scope {
            let variable = &mut self.variables[id];
            if let Some(rate) = variable.next_rate.filter(|&rate| rate != variable.rate) {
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
        let Self { constraints, variables, scope, fillings, pass, .. } = self;
        let reach = |id: VariableId, variables: &mut Slab<Variable<O>>, scope: &mut Vec<VariableId>| {
            if let Some(variable) = variables.get_mut(id).filter(|variable| variable.pass != *pass) {
                (variable.pass, variable.next_rate) = (*pass, None);
                scope.push(id);
            }
        };
        self.dirty_variables.iter().for_each(|&id| reach(id, variables, scope));
        self.dirty_constraints.sort_unstable();
        self.dirty_constraints.dedup();
        for &id in &self.dirty_constraints {
            constraints[id as usize].users.iter().for_each(|user| reach(user.0, variables, scope));
        }
        let mut next = 0;
        while let Some(&id) = scope.get(next) {
            next += 1;
            let Variable { share, mut bound, rate, .. } = variables[id];
            for at in 0..variables[id].uses.len() {
                let Use { constraint, coefficient, .. } = variables[id].uses[at];
                let it = &mut constraints[constraint as usize];
                if it.users.len() == 1 {
                    bound = bound.min(it.capacity / coefficient);
                    continue;
                }
                if it.pass != *pass {
                    (it.pass, it.slot) = (*pass, fillings.len() as u32);
                    fillings.push(Filling::new(constraint));
                    if it.is_tight {
                        it.users.iter().for_each(|user| reach(user.0, variables, scope));
                    }
                }
                let filling = &mut fillings[it.slot as usize];
                filling.reached += 1;
                filling.reached_usage += coefficient * rate;
                filling.demand += coefficient * share;
            }
            limits.push(Reverse(((bound / share).to_bits(), Limit::Bound(id, bound.to_bits()))));
        }
        for slot in 0..self.fillings.len() as u32 {
            let filling = &mut self.fillings[slot as usize];
            let it = &self.constraints[filling.constraint as usize];
            (filling.unfrozen, filling.summed_demand) = (filling.reached, filling.demand);
            if filling.reached < it.users.len() {
                filling.taken = it.usage - filling.reached_usage;
            }
            let limit = if it.is_fatpipe { Limit::Fatpipe(slot) } else { Limit::Shared(slot) };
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
                .then(|| user.uses[at as usize].coefficient * user.share)
        });
        if it.is_fatpipe {
            return it.capacity / demands.fold(0.0, f64::max);
        }
        // Subtraction has cancelled too many digits.
        if filling.demand < filling.summed_demand * 1e-4 {
            filling.demand = demands.sum();
            filling.summed_demand = filling.demand;
        }
        if it.capacity > filling.taken { (it.capacity - filling.taken) / filling.demand } else { 0.0 }
    }

    /// Raises the level until every variable in scope is frozen. Freezing only ever raises the
    /// levels of constraints, so a stale entry surfaces early and is put back.
    fn fill(&mut self) {
        let mut unfrozen = self.scope.len();
        while unfrozen > 0 {
            let Some(Reverse((queued_level, limit))) = self.limits.pop() else { break };
            let slot = match limit {
                Limit::Bound(id, bound) => {
                    unfrozen -= usize::from(self.freeze(id, |_| f64::from_bits(bound)));
                    continue;
                }
                Limit::Fatpipe(slot) | Limit::Shared(slot) if self.fillings[slot as usize].unfrozen > 0 => {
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
                unfrozen -=
                    usize::from(self.freeze(self.constraints[constraint].users[at].0, |share| level * share));
            }
        }
    }

    /// Returns `false` if the variable is out of scope or frozen already.
    fn freeze(&mut self, id: VariableId, rate_for_share: impl FnOnce(f64) -> f64) -> bool {
        let variable = &mut self.variables[id];
        if variable.pass != self.pass || variable.next_rate.is_some() {
            return false;
        }
        let rate = rate_for_share(variable.share);
        variable.next_rate = Some(rate);
        for it in &variable.uses {
            let constraint = &self.constraints[it.constraint as usize];
            if constraint.pass == self.pass {
                let filling = &mut self.fillings[constraint.slot as usize];
                filling.unfrozen -= 1;
                filling.taken += it.coefficient * rate;
                filling.demand -= it.coefficient * variable.share;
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
                (constraint.is_tight, widened) = (true, true);
            }
        }
        widened
    }
}

/// The clamp keeps absurd weights from overflowing into infinities and NaN.
fn share(weight: f64) -> f64 {
    (1.0 / weight).clamp(1e-100, 1e100)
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

#[cfg(test)]
#[path = "solver_tests.rs"]
mod tests;
