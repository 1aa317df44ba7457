//! The steady state of a continuous-time Markov chain whose transitions stay near the diagonal.

/// Weights count only relative to each other, so they are scaled down long before they overflow.
const RESCALE_ABOVE: f64 = 1e100;

pub struct Chain {
    states: usize,
    /// No transition skips more states than this.
    reach: usize,
    rates: Vec<f64>,
}

impl Chain {
    pub fn new(states: usize, reach: usize) -> Self {
        Self {
            states,
            reach,
            rates: vec![0.0; states * (2 * reach + 1)],
        }
    }

    fn index(&self, from: usize, to: usize) -> usize {
        debug_assert!(from.abs_diff(to) <= self.reach);
        from * (2 * self.reach + 1) + self.reach + to - from
    }

    fn rate(&self, from: usize, to: usize) -> f64 {
        self.rates[self.index(from, to)]
    }

    pub fn add(&mut self, from: usize, to: usize, rate: f64) {
        let index = self.index(from, to);
        self.rates[index] += rate;
    }

    /// Solves πQ = 0, Σπ = 1 by the elimination of Grassmann, Taksar and Heyman, which never
    /// subtracts and so keeps tiny probabilities exact. Every state must lead to state 0.
    pub fn steady_state(mut self) -> Vec<f64> {
        let reach = self.reach;
        let below = |state: usize| state.saturating_sub(reach)..state;
        let mut outflows = vec![0.0; self.states];
        for state in (1..self.states).rev() {
            outflows[state] = below(state).map(|to| self.rate(state, to)).sum();
            for from in below(state) {
                let detour = self.rate(from, state) / outflows[state];
                for to in below(state) {
                    self.add(from, to, detour * self.rate(state, to));
                }
            }
        }
        let mut weights = vec![1.0];
        for (state, outflow) in outflows.into_iter().enumerate().skip(1) {
            let weight = below(state)
                .map(|from| weights[from] * self.rate(from, state))
                .sum::<f64>()
                / outflow;
            weights.push(weight);
            if weight > RESCALE_ABOVE {
                for it in &mut weights {
                    *it /= weight;
                }
            }
        }
        let total: f64 = weights.iter().sum();
        weights.into_iter().map(|weight| weight / total).collect()
    }
}
