//! The chain of one server, whose state is how many VMs wait and how many run.

use super::{Cloud, chain::Chain};

pub struct Server {
    pub is_full: f64,
    pub has_room: f64,
    /// How long a VM waits for its start.
    pub minutes: f64,
    pub migration_in_rate: f64,
    pub vanished: f64,
}

fn state(waiting: usize, running: usize) -> usize {
    let total = waiting + running;
    total * (total + 1) / 2 + waiting
}

impl Cloud {
    pub(super) fn server(&self, arrival_rate: f64) -> Server {
        let solve = |migration_in_rate| self.server_with(arrival_rate, migration_in_rate);
        let mut low = self.migration_rate;
        let mut high = 2.0 * self.migration_rate;
        if !self.conserve_vms || low == 0.0 {
            return solve(low);
        }
        // Fewer VMs vanish as the rate inwards grows.
        while high.is_finite() && solve(high).vanished > 0.0 {
            low = high;
            high *= 2.0;
        }
        for _ in 0..50 {
            let middle = (low + high) / 2.0;
            *(if solve(middle).vanished > 0.0 {
                &mut low
            } else {
                &mut high
            }) = middle;
        }
        solve(low)
    }

    /// In the order of [`state`].
    fn states(&self) -> impl Iterator<Item = (usize, usize)> {
        (0..=self.slots)
            .flat_map(|total| (0..=total).map(move |waiting| (waiting, total - waiting)))
    }

    fn server_with(&self, arrival_rate: f64, migration_in_rate: f64) -> Server {
        let has_room = |waiting, running| waiting + running < self.slots;
        let mut chain = Chain::new(state(self.slots, 0) + 1, self.slots + 1);
        for (waiting, running) in self.states() {
            let mut add = |to, rate| chain.add(state(waiting, running), to, rate);
            if has_room(waiting, running) {
                add(state(waiting + 1, running), arrival_rate);
            }
            if waiting > 0 {
                add(state(waiting - 1, running + 1), self.startup_rate);
            }
            if running > 0 {
                add(
                    state(waiting, running - 1),
                    running as f64 / self.service_minutes + self.migration_rate,
                );
            }
            if running > 0 && has_room(waiting, running) {
                add(state(waiting, running + 1), migration_in_rate);
            }
        }
        let probabilities = chain.steady_state();
        let mean = |value: &dyn Fn(usize, usize) -> usize| -> f64 {
            self.states()
                .zip(&probabilities)
                .map(|((waiting, running), it)| it * value(waiting, running) as f64)
                .sum()
        };
        let room = mean(&|waiting, running| has_room(waiting, running).into());
        let outflow = self.migration_rate * mean(&|_, running| (running > 0).into());
        let inflow = migration_in_rate
            * mean(&|waiting, running| (running > 0 && has_room(waiting, running)).into());
        Server {
            is_full: mean(&|waiting, running| (!has_room(waiting, running)).into()),
            has_room: room,
            minutes: mean(&|waiting, _| waiting) / (arrival_rate * room),
            migration_in_rate,
            vanished: (outflow - inflow) / arrival_rate,
        }
    }
}
