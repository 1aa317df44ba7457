//! Collectives, each as the phases of point-to-point messages that one rank goes through.

use std::ops::Range;

/// An operation that all ranks call, in the same order. Sizes are in bytes.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[expect(
    missing_docs,
    reason = "each variant's comment says what its fields are"
)]
pub enum Collective {
    /// No rank leaves before all have arrived.
    Barrier,
    /// The `root` sends the same `bytes` to all.
    Broadcast { root: usize, bytes: u64 },
    /// Each rank's `bytes` are combined at the `root`.
    Reduce { root: usize, bytes: u64 },
    /// Each rank's `bytes` are combined, and all get the result.
    AllReduce { bytes: u64 },
    /// This rank sends `bytes` to the `root`.
    Gather { root: usize, bytes: u64 },
    /// The `root` sends each rank `bytes`.
    Scatter { root: usize, bytes: u64 },
    /// The `root` sends each rank its entry of `bytes`.
    ScatterEach { root: usize, bytes: Vec<u64> },
    /// Each rank sends the same `bytes` to all.
    AllGather { bytes: u64 },
    /// As `AllGather`, where `bytes` differs from rank to rank.
    AllGatherEach { bytes: u64 },
    /// Each rank sends `bytes` of their own to each other.
    AllToAll { bytes: u64 },
    /// This rank sends each other its entry of `bytes`.
    AllToAllEach { bytes: Vec<u64> },
    /// Each rank's data is combined, and each gets its entry of `bytes` of the result.
    ReduceScatter { bytes: Vec<u64> },
    /// Each rank gets the combination of the `bytes` of those before it.
    Scan { bytes: u64 },
}

impl Collective {
    /// Whether its root and its list of sizes suit so many ranks.
    pub(super) fn suits(&self, ranks: usize) -> bool {
        match self {
            Self::Broadcast { root, .. }
            | Self::Reduce { root, .. }
            | Self::Gather { root, .. }
            | Self::Scatter { root, .. } => *root < ranks,
            Self::ScatterEach { root, bytes } => *root < ranks && bytes.len() == ranks,
            Self::AllToAllEach { bytes } | Self::ReduceScatter { bytes } => bytes.len() == ranks,
            _ => true,
        }
    }

    /// Whether its messages may grow with the square of the ranks.
    pub(super) fn is_dense(&self) -> bool {
        matches!(
            self,
            Self::AllGather { .. }
                | Self::AllGatherEach { .. }
                | Self::AllToAll { .. }
                | Self::AllToAllEach { .. }
                | Self::ReduceScatter { .. }
                | Self::Scan { .. }
        )
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Algorithm {
    #[default]
    Default,
    Linear,
    Binomial,
    RecursiveDoubling,
    ReduceThenBroadcast,
    Ring,
    Pairs,
    Bruck,
}

/// Each setting, and SimGrid's names for the algorithms that it may choose besides `default`.
const CHOICES: [(&str, &[(&str, Algorithm)]); 11] = {
    use Algorithm::*;
    [
        ("smpi/allgather", &[("ring", Ring)]),
        ("smpi/allgatherv", &[]),
        (
            "smpi/allreduce",
            &[
                ("rdb", RecursiveDoubling),
                ("redbcast", ReduceThenBroadcast),
            ],
        ),
        (
            "smpi/alltoall",
            &[
                ("basic_linear", Linear),
                ("bruck", Bruck),
                ("pair", Pairs),
                ("ring", Ring),
            ],
        ),
        ("smpi/alltoallv", &[]),
        ("smpi/barrier", &[("ompi_basic_linear", Default)]),
        (
            "smpi/bcast",
            &[("binomial_tree", Default), ("flattree", Linear)],
        ),
        ("smpi/gather", &[]),
        ("smpi/reduce", &[("binomial", Binomial)]),
        ("smpi/reduce_scatter", &[("mpich_pair", Ring)]),
        ("smpi/scatter", &[]),
    ]
};

/// Where Open MPI, and so SimGrid by default, does an all-to-all otherwise than all at once: by
/// the number of ranks, and the bytes for each.
const ALL_TO_ALL_DEFAULTS: [(Range<usize>, Range<u64>, Algorithm); 10] = [
    (3..8, 1 << 19..1 << 20, Algorithm::Pairs),
    (16..32, 4..512, Algorithm::Bruck),
    (32..64, 0..512, Algorithm::Bruck),
    (64..512, 0..1024, Algorithm::Bruck),
    (64..256, 1 << 18..u64::MAX, Algorithm::Pairs),
    (256..512, 1 << 15..u64::MAX, Algorithm::Pairs),
    (512..1024, 1 << 18..u64::MAX, Algorithm::Pairs),
    (512..2048, 0..512, Algorithm::Bruck),
    (2048..4096, 0..1024, Algorithm::Bruck),
    (4096..usize::MAX, 0..2048, Algorithm::Bruck),
];

/// The choice for each of [`CHOICES`].
#[derive(Debug, Default)]
pub struct Algorithms([Algorithm; CHOICES.len()]);

impl Algorithms {
    /// Returns `false` if the key names no collective.
    pub fn set(&mut self, key: &str, value: &str) -> Result<bool, String> {
        let Some(position) = CHOICES.iter().position(|it| it.0 == key) else {
            return Ok(false);
        };
        let choices = [&[("default", Algorithm::Default)], CHOICES[position].1].concat();
        let Some(&(_, algorithm)) = choices.iter().find(|it| it.0 == value) else {
            let names: Vec<_> = choices.iter().map(|it| it.0).collect();
            return Err(format!("not supported; use {}", names.join(" or ")));
        };
        self.0[position] = algorithm;
        Ok(true)
    }

    fn of(&self, key: &str) -> Algorithm {
        let position = CHOICES.iter().position(|it| it.0 == key);
        self.0[position.expect("the key is one of the choices")]
    }
}

/// One call, with the rank at its other end.
#[derive(Clone, Copy, Debug)]
pub enum Call {
    Send(usize, u64),
    StartSend(usize, u64),
    StartReceive(usize),
}

/// One rank's part in a collective. It waits for each phase's calls before it begins the next.
pub struct Plan<'a> {
    rank: usize,
    ranks: usize,
    algorithms: &'a Algorithms,
    phases: Vec<Vec<Call>>,
}

impl<'a> Plan<'a> {
    pub fn phases(
        collective: &Collective,
        rank: usize,
        ranks: usize,
        algorithms: &'a Algorithms,
    ) -> Vec<Vec<Call>> {
        let mut plan = Self {
            rank,
            ranks,
            algorithms,
            phases: Vec::new(),
        };
        match *collective {
            Collective::Barrier => plan.barrier(),
            Collective::Broadcast { root, bytes } => plan.broadcast(root, bytes),
            Collective::Reduce { root, bytes } => plan.reduce(root, bytes),
            Collective::AllReduce { bytes } => plan.all_reduce(bytes),
            Collective::Gather { root, bytes } => plan.gather(root, bytes),
            Collective::Scatter { root, bytes } => plan.scatter(root, |_| bytes),
            Collective::ScatterEach { root, ref bytes } => plan.scatter(root, |to| bytes[to]),
            Collective::AllGather { bytes }
                if algorithms.of("smpi/allgather") == Algorithm::Ring =>
            {
                plan.ring(|_| bytes);
            }
            Collective::AllGather { bytes } | Collective::AllGatherEach { bytes } => {
                plan.all_gather(bytes)
            }
            Collective::AllToAll { bytes } => plan.all_to_all(bytes),
            Collective::AllToAllEach { ref bytes } => {
                plan.all_at_once(plan.others(), |to| bytes[to])
            }
            Collective::ReduceScatter { ref bytes } => plan.reduce_scatter(bytes),
            Collective::Scan { bytes } => plan.scan(bytes),
        }
        plan.phases
    }

    fn others(&self) -> impl Iterator<Item = usize> + Clone + use<> {
        let rank = self.rank;
        (0..self.ranks).filter(move |&other| other != rank)
    }

    fn ahead(&self, distance: usize) -> usize {
        (self.rank + distance) % self.ranks
    }

    fn behind(&self, distance: usize) -> usize {
        (self.rank + self.ranks - distance) % self.ranks
    }

    /// The powers of two below the number of ranks.
    fn powers(&self) -> impl DoubleEndedIterator<Item = usize> + use<> {
        (0..self.ranks.next_power_of_two().ilog2()).map(|exponent| 1 << exponent)
    }

    fn phase(&mut self, calls: impl IntoIterator<Item = Call>) {
        self.phases.push(calls.into_iter().collect());
    }

    fn exchange(&mut self, to: usize, from: usize, bytes: u64) {
        self.phase([Call::StartSend(to, bytes), Call::StartReceive(from)]);
    }

    fn barrier(&mut self) {
        if self.rank == 0 {
            self.gather(0, 0);
        } else {
            self.phase([Call::Send(0, 0)]);
        }
        self.scatter(0, |_| 0);
    }

    fn gather(&mut self, root: usize, bytes: u64) {
        if self.rank == root {
            self.phase(self.others().map(Call::StartReceive));
        } else {
            self.phase([Call::StartSend(root, bytes)]);
        }
    }

    fn scatter(&mut self, root: usize, bytes: impl Fn(usize) -> u64) {
        if self.rank == root {
            self.phase(self.others().map(|to| Call::StartSend(to, bytes(to))));
        } else {
            self.phase([Call::StartReceive(root)]);
        }
    }

    /// This rank's parent in the binomial tree below `root`, and its children from the nearest.
    fn tree(&self, root: usize) -> (Option<usize>, Vec<usize>) {
        let position = self.behind(root);
        let to_parent = self.powers().find(|power| position & power != 0);
        let is_child = |&power: &usize| {
            to_parent.is_none_or(|limit| power < limit) && position + power < self.ranks
        };
        let children = self
            .powers()
            .filter(is_child)
            .map(|power| self.ahead(power));
        (
            to_parent.map(|power| self.behind(power)),
            children.collect(),
        )
    }

    fn broadcast(&mut self, root: usize, bytes: u64) {
        match self.algorithms.of("smpi/bcast") {
            Algorithm::Linear => self.scatter(root, |_| bytes),
            _ => self.broadcast_down_tree(root, bytes),
        }
    }

    fn broadcast_down_tree(&mut self, root: usize, bytes: u64) {
        let (parent, children) = self.tree(root);
        self.phase(parent.map(Call::StartReceive));
        self.phase(
            children
                .into_iter()
                .rev()
                .map(|child| Call::Send(child, bytes)),
        );
    }

    fn reduce(&mut self, root: usize, bytes: u64) {
        if self.algorithms.of("smpi/reduce") != Algorithm::Binomial {
            self.gather(root, bytes);
        } else if bytes > 0 {
            let (parent, children) = self.tree(root);
            for child in children {
                self.phase([Call::StartReceive(child)]);
            }
            self.phase(parent.map(|parent| Call::Send(parent, bytes)));
        }
    }

    fn all_reduce(&mut self, bytes: u64) {
        match self.algorithms.of("smpi/allreduce") {
            Algorithm::RecursiveDoubling => self.recursive_doubling(bytes),
            Algorithm::ReduceThenBroadcast => {
                self.reduce(0, bytes);
                self.broadcast(0, bytes);
            }
            _ => {
                self.gather(0, bytes);
                self.broadcast_down_tree(0, bytes);
            }
        }
    }

    /// Doubling needs a power of two. So the first ranks pair up, and the odd one stands for both.
    fn recursive_doubling(&mut self, bytes: u64) {
        let rounds = self.ranks.ilog2();
        let pairs = self.ranks - (1 << rounds);
        let is_paired = self.rank < 2 * pairs;
        if is_paired && self.rank.is_multiple_of(2) {
            self.phase([
                Call::Send(self.rank + 1, bytes),
                Call::StartReceive(self.rank + 1),
            ]);
            return;
        }
        let partner = is_paired.then(|| self.rank - 1);
        let seat = if is_paired {
            self.rank / 2
        } else {
            self.rank - pairs
        };
        self.phase(partner.map(Call::StartReceive));
        for round in 0..rounds {
            let other = seat ^ (1 << round);
            let other = if other < pairs {
                2 * other + 1
            } else {
                other + pairs
            };
            self.exchange(other, other, bytes);
        }
        self.phase(partner.map(|partner| Call::Send(partner, bytes)));
    }

    fn all_gather(&mut self, bytes: u64) {
        let both_ways = |other| [Call::StartSend(other, bytes), Call::StartReceive(other)];
        self.phase(self.others().flat_map(both_ways));
    }

    /// Posts all receives, and then sends in this order.
    fn all_at_once(&mut self, order: impl Iterator<Item = usize>, bytes: impl Fn(usize) -> u64) {
        let sends = order.map(|to| Call::StartSend(to, bytes(to)));
        self.phase(self.others().map(Call::StartReceive).chain(sends));
    }

    fn ring(&mut self, bytes: impl Fn(usize) -> u64) {
        for distance in 1..self.ranks {
            let to = self.ahead(distance);
            self.exchange(to, self.behind(distance), bytes(to));
        }
    }

    fn all_to_all(&mut self, bytes: u64) {
        let mut algorithm = self.algorithms.of("smpi/alltoall");
        if algorithm == Algorithm::Default {
            let mut rules = ALL_TO_ALL_DEFAULTS.iter();
            let rule = rules.find(|it| it.0.contains(&self.ranks) && it.1.contains(&bytes));
            algorithm = rule.map_or(Algorithm::Linear, |it| it.2);
        }
        match algorithm {
            Algorithm::Pairs if self.ranks.is_power_of_two() => {
                for step in 1..self.ranks {
                    self.exchange(self.rank ^ step, self.rank ^ step, bytes);
                }
            }
            Algorithm::Pairs | Algorithm::Ring => self.ring(|_| bytes),
            Algorithm::Bruck => {
                for power in self.powers() {
                    let blocks = (1..self.ranks).filter(|block| block & power != 0).count();
                    let bytes = bytes.saturating_mul(blocks as u64);
                    self.exchange(self.ahead(power), self.behind(power), bytes);
                }
            }
            _ => {
                let order: Vec<_> = (1..self.ranks)
                    .map(|distance| self.behind(distance))
                    .collect();
                self.all_at_once(order.into_iter(), |_| bytes);
            }
        }
    }

    fn reduce_scatter(&mut self, bytes: &[u64]) {
        let is_even = bytes.iter().all(|&part| part == bytes[0]);
        if is_even && self.algorithms.of("smpi/reduce_scatter") == Algorithm::Default {
            self.gather(0, bytes[0].saturating_mul(self.ranks as u64));
            self.scatter(0, |to| bytes[to]);
        } else {
            self.ring(|to| bytes[to]);
        }
    }

    fn scan(&mut self, bytes: u64) {
        let sends = (self.rank + 1..self.ranks).map(|to| Call::StartSend(to, bytes));
        self.phase((0..self.rank).map(Call::StartReceive).chain(sends));
    }
}
