//! Moves VMs: within a centre to switch hosts off, and to its peers to shed load.

use super::{message::Message, world::World};
use std::{cmp::Reverse, collections::HashMap};

/// Loads that differ by less than this share are equal, so that rounding moves no VM.
const ROUNDING: f64 = 1e-9;

impl World<'_> {
    /// The centre's VMs that are not on their way, the busiest first, with their demand and host.
    fn movable(&mut self, centre: usize) -> Vec<(f64, usize, usize)> {
        let settled = self
            .residents(centre)
            .into_iter()
            .filter(|&vm| self.vms[vm].moving_to.is_none());
        let mut vms: Vec<_> = settled
            .filter_map(|vm| Some((self.demand(vm), self.vms[vm].seat?.0, vm)))
            .collect();
        vms.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.cmp(&a.1)));
        vms
    }

    /// Each placed VM's demand, and the host that it is on or moving to.
    fn demands(&self) -> impl Iterator<Item = (usize, f64)> {
        let vms = self.vms.iter().enumerate();
        vms.filter_map(|(vm, it)| Some((it.moving_to.unwrap_or(it.seat?.0), self.demand(vm))))
    }

    /// First-fit decreasing: each VM goes to the first host that stays within the threshold, if
    /// that comes before its own or its own is over the threshold.
    pub fn consolidate(&mut self, centre: usize) {
        let spec = self.centres[centre].spec;
        let hosts = self.centres[centre].hosts.clone();
        let Some(policy) = spec
            .consolidation
            .as_ref()
            .filter(|_| self.centres[centre].is_present)
        else {
            return;
        };
        let mut demands = HashMap::<usize, f64>::new();
        for (host, demand) in self.demands() {
            *demands.entry(host).or_default() += demand;
        }
        for (demand, source, vm) in self.movable(centre) {
            let bears = |host: usize, extra: f64| {
                let limit = policy.threshold.0 * self.hosts[host].spec.capacity();
                demands.get(&host).unwrap_or(&0.0) + extra <= limit * (1.0 + ROUNDING)
            };
            let mut choices = hosts.start..if bears(source, 0.0) {
                source
            } else {
                hosts.end
            };
            let found = choices.find(|&host| bears(host, demand) && self.has_room(vm, host));
            self.effort += (choices.start - hosts.start) / 8;
            if let Some(host) = found {
                *demands.entry(source).or_default() -= demand;
                *demands.entry(host).or_default() += demand;
                self.start_move(vm, source, host);
            }
        }
        self.post(policy.every.0, Message::Consolidate(centre));
    }

    fn capacity(&self, centre: usize) -> f64 {
        self.centres[centre]
            .spec
            .hosts
            .iter()
            .map(|group| group.capacity() * f64::from(group.count.0))
            .sum()
    }

    /// What each centre's sensor reads: the MIPS that its VMs have requested, over its capacity.
    pub fn loads(&mut self) -> Vec<f64> {
        self.effort += self.vms.len() / 8;
        let mut requested = vec![0.0; self.centres.len()];
        for (vm, it) in self.vms.iter().enumerate() {
            if let Some((host, _)) = it.seat {
                requested[self.hosts[it.moving_to.unwrap_or(host)].centre] += self.requested(vm);
            }
        }
        requested
            .into_iter()
            .enumerate()
            .map(|(centre, mips)| mips / self.capacity(centre))
            .collect()
    }

    fn requested(&self, vm: usize) -> f64 {
        self.spec(vm).mips.0 * f64::from(self.spec(vm).cores.0)
    }

    /// The least loaded peer that has room for the VM, and the host that it chooses.
    pub fn least_loaded_peer(
        &mut self,
        vm: usize,
        centre: usize,
        loads: &[f64],
    ) -> Option<(usize, usize)> {
        let mut peers = self.centres[centre].peers.clone();
        peers.retain(|&peer| self.centres[peer].is_present);
        peers.sort_by(|&a, &b| loads[a].total_cmp(&loads[b]));
        peers
            .into_iter()
            .find_map(|peer| Some((peer, self.select_host(vm, peer)?)))
    }

    /// While the centre is past its threshold, sends VMs to peers that stay less loaded than it is.
    pub fn coordinate(&mut self, centre: usize) {
        let spec = self.centres[centre].spec;
        let Some(policy) = spec
            .federation
            .as_ref()
            .filter(|_| self.centres[centre].is_present)
        else {
            return;
        };
        let mut loads = self.loads();
        let mut movable = self.movable(centre);
        // The last arrivals on the most crowded hosts go first.
        movable.sort_by_cached_key(|&(_, host, vm)| {
            Reverse(self.hosts[host].vms.iter().position(|&it| it == vm))
        });
        for (_, source, vm) in movable {
            if loads[centre] <= policy.threshold.0 {
                break;
            }
            let Some((peer, host)) = self.least_loaded_peer(vm, centre, &loads) else {
                continue;
            };
            let there = loads[peer] + self.requested(vm) / self.capacity(peer);
            if there < loads[centre] * (1.0 - ROUNDING) {
                loads[centre] -= self.requested(vm) / self.capacity(centre);
                loads[peer] = there;
                self.start_move(vm, source, host);
            }
        }
        self.post(policy.every.0, Message::Coordinate(centre));
    }

    /// The VM goes on running at its source while its RAM is sent.
    fn start_move(&mut self, vm: usize, source: usize, destination: usize) {
        self.reserve(vm, destination, 1);
        self.vms[vm].moving_to = Some(destination);
        let [from, to] = [source, destination].map(|host| &self.hosts[host]);
        let bandwidth = from.spec.resources()[2].min(to.spec.resources()[2]);
        let latency = if from.centre == to.centre {
            0.0
        } else {
            self.delay_between(from.centre, to.centre)
        };
        self.post(
            latency + self.spec(vm).ram_bytes.0 / bandwidth,
            Message::Moved(vm),
        );
    }

    pub fn finish_move(&mut self, vm: usize) {
        let (Some((source, id)), Some(destination)) =
            (self.vms[vm].seat, self.vms[vm].moving_to.take())
        else {
            return;
        };
        let [from, to] = [source, destination].map(|host| self.hosts[host].centre);
        if !self.centres[to].is_present {
            return self.reserve(vm, destination, -1);
        }
        if from != to {
            self.close_account(vm);
        }
        let host = self.engine_host(destination);
        self.engine.move_vm(id, host);
        self.vms[vm].seat = Some((destination, id));
        self.hosts[destination].vms.push(vm);
        self.share_host(destination);
        self.vacate(vm, source);
        self.centres[from].report.migrations += 1;
        if from != to {
            self.open_account(vm);
        }
    }
}
