//! Weighted max-min sharing between variables, under constraints.

mod filling;

use filling::{Filling, Limit};
use slab::Slab;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub type ConstraintId = u32;
pub type VariableId = usize;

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
    weight: f64,
    bound: f64,
    rate: f64,
    uses: Vec<Use>,
    pass: u64,
    /// Set when the current pass freezes it.
    next_rate: Option<f64>,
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
        self.constraints.push(Constraint {
            capacity,
            is_fatpipe,
            ..Constraint::default()
        });
        self.constraints.len() as u32 - 1
    }

    pub fn constraints(&self) -> usize {
        self.constraints.len()
    }

    pub fn capacity(&self, id: ConstraintId) -> f64 {
        self.constraints[id as usize].capacity
    }

    pub fn set_capacity(&mut self, id: ConstraintId, capacity: f64) {
        let constraint = &mut self.constraints[id as usize];
        if constraint.capacity != capacity {
            constraint.capacity = capacity;
            constraint.is_tight = true;
            self.dirty_constraints.push(id);
        }
    }

    pub fn owners(&self, id: ConstraintId) -> Vec<O> {
        self.constraints[id as usize]
            .users
            .iter()
            .map(|user| self.variables[user.0].owner)
            .collect()
    }

    /// The owners of the constraint's users, if it may be what limits them.
    pub fn limited_owners(&self, id: ConstraintId) -> impl Iterator<Item = O> {
        let constraint = &self.constraints[id as usize];
        let users = if constraint.is_tight || constraint.users.len() == 1 {
            &constraint.users[..]
        } else {
            &[]
        };
        users.iter().map(|user| self.variables[user.0].owner)
    }

    /// How much of the capacity is taken.
    pub fn load(&self, id: ConstraintId) -> f64 {
        let constraint = &self.constraints[id as usize];
        let loads = constraint.users.iter().map(|&(user, at)| {
            let user = &self.variables[user];
            user.uses[at as usize].coefficient * user.rate
        });
        loads.fold(0.0, |total, load| {
            if constraint.is_fatpipe {
                load.max(total)
            } else {
                total + load
            }
        })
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
            weight: tame(weight),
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
                    *sum = if it.is_fatpipe {
                        sum.max(coefficient)
                    } else {
                        *sum + coefficient
                    };
                    continue;
                }
                [(only, at)] => {
                    let only = &self.variables[only];
                    it.usage = only.uses[at as usize].coefficient * only.rate;
                    it.is_tight = true;
                }
                _ => {}
            }
            merged.push(Use {
                constraint,
                position: it.users.len() as u32,
                coefficient,
            });
            it.users.push((id, merged.len() as u32 - 1));
        }
        self.variables[id].uses = merged;
        self.dirty_variables.push(id);
        id
    }

    pub fn update(&mut self, id: VariableId, weight: f64, bound: f64) {
        let variable = &mut self.variables[id];
        if (variable.weight, variable.bound) != (tame(weight), bound) {
            variable.weight = tame(weight);
            variable.bound = bound;
            self.dirty_variables.push(id);
        }
    }

    pub fn remove(&mut self, id: VariableId) {
        let variable = self.variables.remove(id);
        for Use {
            constraint,
            position,
            coefficient,
        } in variable.uses
        {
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
}

/// The clamp keeps absurd weights from overflowing into infinities and NaN.
fn tame(weight: f64) -> f64 {
    weight.clamp(1e-100, 1e100)
}

#[cfg(test)]
mod tests;
