//! The dynamic-placement experiment: loads change at random, and a planner migrates VMs away from
//! overloaded hosts.

mod planner;

pub use planner::{Guest, Plan, Snapshot, first_fit_decreasing};

use crate::engine::{Computation, Engine, Event, vm::VmId};
use crate::error::{Error, Failure, Result, require, require_positive};
use crate::platform::{HostId, Platform};
use crate::random::Random;
use crate::vm::{Strategy, VmSpec};

const VMS_PER_HOST: usize = 6;
const HOST_CORES: u32 = 4;
const HOST_SLOTS: usize = 16;
/// One percent of a core, in flop/s.
const PERCENT: f64 = 1e7;
const MIGRATION_SPEED: f64 = 125e6;
const MEAN_SECONDS_BETWEEN_LOADS: f64 = 300.0;
const PLANNING_PERIOD: f64 = 60.0;
const MAX_LOAD_CHANGES: f64 = 1e8;

/// Any other tag is the number of a migrating VM.
const LOAD_CHANGES: u64 = u64::MAX;
const PLANNING_DUE: u64 = u64::MAX - 1;
const PLAN_READY: u64 = u64::MAX - 2;
const END: u64 = u64::MAX - 3;
const WORK: u64 = u64::MAX - 4;

/// The size of the experiment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Experiment {
    /// Each has four cores and starts with six VMs.
    pub hosts: usize,
    /// The simulated time.
    pub seconds: f64,
    /// Fixes the dirty intensities and the loads.
    pub seed: u64,
    /// How VMs are moved.
    pub migration: Strategy,
}

/// What happened in the experiment.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the counters' names say what they count")]
pub struct Report {
    pub vms: usize,
    pub load_changes: usize,
    pub plans: usize,
    /// Plans that were thrown away for exceeding their budget.
    pub late_plans: usize,
    pub migrations: usize,
    pub failed_migrations: usize,
    pub migrated_bytes: f64,
    pub migration_seconds_mean: f64,
    /// The time during which a host's demand exceeded its capacity, summed over the hosts.
    pub overload_seconds: f64,
    /// The share of the demanded CPU that the VMs got.
    pub satisfied: f64,
}

impl Experiment {
    /// Runs the experiment with this planner, such as [`first_fit_decreasing`].
    pub fn run(&self, mut planner: impl FnMut(&Snapshot) -> Plan) -> Result<Report> {
        let mut run = self.set_up()?;
        let mut pending = None;
        while let Some(event) = run.engine.next_event()? {
            run.integrate();
            match event {
                Event::Ended(END, _) => break,
                Event::Ended(LOAD_CHANGES, _) => run.change_load(),
                Event::Ended(PLANNING_DUE, _) => {
                    run.engine.start_timer(PLANNING_DUE, PLANNING_PERIOD);
                    if pending.is_none() {
                        pending = Some(run.plan(&mut planner)?);
                    }
                }
                Event::Ended(PLAN_READY, _) => {
                    run.migrate(pending.take().unwrap_or_default(), self.migration)
                }
                Event::Ended(vm, result) if vm != WORK => run.migrated(vm as usize, result),
                _ => {}
            }
        }
        let delivered: f64 = (0..run.guests.len())
            .map(|vm| run.engine.vm_flops(VmId(vm as u32)))
            .sum();
        run.report.satisfied = if run.demanded_flops > 0.0 {
            delivered / run.demanded_flops
        } else {
            1.0
        };
        run.report.migration_seconds_mean /= run.report.migrations.max(1) as f64;
        Ok(run.report)
    }

    fn set_up(&self) -> Result<Run> {
        require(
            (1..=65_536).contains(&self.hosts),
            "the hosts must number from 1 to 65536",
        )?;
        require_positive("the duration", self.seconds)?;
        let vms = self.hosts * VMS_PER_HOST;
        let is_feasible =
            vms as f64 * self.seconds / MEAN_SECONDS_BETWEEN_LOADS <= MAX_LOAD_CHANGES;
        require(
            is_feasible,
            &format!("the experiment has more load changes than the limit of {MAX_LOAD_CHANGES}"),
        )?;
        let xml = format!(
            r#"<platform>
              <config><prop id="network/TCP-gamma" value="6e6"/><prop id="network/bandwidth-factor" value="0.88"/></config>
              <cluster id="c" prefix="n" suffix="" radical="0-{}" speed="1Gf" core="{HOST_CORES}" bw="1Gbps" lat="50us"/>
            </platform>"#,
            self.hosts - 1
        );
        let mut run = Run {
            engine: Engine::new(&Platform::parse(&xml, "placement".as_ref())?),
            random: Random::new(self.seed),
            guests: (0..vms)
                .map(|vm| Guest {
                    host: vm % self.hosts,
                    demand: 0,
                    is_migrating: false,
                })
                .collect(),
            destinations: vec![0; vms],
            demands: vec![0; self.hosts],
            total_demand: 0,
            overloaded: 0,
            integrated: 0.0,
            demanded_flops: 0.0,
            report: Report {
                vms,
                ..Report::default()
            },
        };
        for guest in &run.guests {
            let spec = VmSpec {
                bound: 0.0,
                ram_bytes: 1e9,
                migration_speed: MIGRATION_SPEED,
                dirty_bytes_per_second: run.random.below(9) as f64 / 10.0 * MIGRATION_SPEED,
                ..VmSpec::default()
            };
            let vm = run
                .engine
                .boot_vm(HostId(guest.host as u32), spec)
                .expect("the host is on");
            run.engine
                .start_computation(WORK, vm.into(), Computation::new(f64::INFINITY));
        }
        run.engine.start_timer(END, self.seconds);
        run.engine.start_timer(PLANNING_DUE, PLANNING_PERIOD);
        run.await_load_change();
        Ok(run)
    }
}

struct Run {
    engine: Engine,
    random: Random,
    /// A migrating VM counts on its source here, until its migration has ended.
    guests: Vec<Guest>,
    destinations: Vec<usize>,
    demands: Vec<u32>,
    total_demand: u32,
    overloaded: usize,
    /// The date up to which the integrals over time are complete.
    integrated: f64,
    demanded_flops: f64,
    report: Report,
}

impl Run {
    fn integrate(&mut self) {
        let elapsed =
            self.engine.now() - std::mem::replace(&mut self.integrated, self.engine.now());
        self.report.overload_seconds += elapsed * self.overloaded as f64;
        self.demanded_flops += elapsed * f64::from(self.total_demand) * PERCENT;
    }

    fn update(&mut self, vm: usize, new: Guest) {
        let old = std::mem::replace(&mut self.guests[vm], new);
        let is_overload = |demand| demand > 100 * HOST_CORES;
        for (host, added, removed) in [(old.host, 0, old.demand), (new.host, new.demand, 0)] {
            let demand = &mut self.demands[host];
            if is_overload(*demand) {
                self.overloaded -= 1;
            }
            *demand = *demand + added - removed;
            if is_overload(*demand) {
                self.overloaded += 1;
            }
        }
        self.total_demand = self.total_demand + new.demand - old.demand;
    }

    fn await_load_change(&mut self) {
        let seconds = self
            .random
            .exponential(self.guests.len() as f64 / MEAN_SECONDS_BETWEEN_LOADS);
        self.engine.start_timer(LOAD_CHANGES, seconds);
    }

    fn change_load(&mut self) {
        let vm = self.random.below(self.guests.len());
        let demand = 10
            * (self.random.normal(60.0, 20.0) / 10.0)
                .round()
                .clamp(0.0, 10.0) as u32;
        let bound = f64::from(demand) * PERCENT;
        self.engine
            .configure_vm(VmId(vm as u32), |spec| spec.bound = bound)
            .expect("the bound is in range");
        self.update(
            vm,
            Guest {
                demand,
                ..self.guests[vm]
            },
        );
        self.report.load_changes += 1;
        self.await_load_change();
    }

    /// Returns the moves to make at `PLAN_READY`.
    fn plan(&mut self, planner: &mut impl FnMut(&Snapshot) -> Plan) -> Result<Vec<(usize, usize)>> {
        let mut vms = self.guests.clone();
        let hosts = self.demands.len();
        let mut host_demands = vec![0; hosts];
        for (guest, &destination) in vms.iter_mut().zip(&self.destinations) {
            guest.host = if guest.is_migrating {
                destination
            } else {
                guest.host
            };
            host_demands[guest.host] += guest.demand;
        }
        let budget_seconds = (hosts as f64 / 8.0).min(300.0);
        let host_capacity = 100 * HOST_CORES;
        let plan = planner(&Snapshot {
            vms,
            host_demands,
            host_capacity,
            host_slots: HOST_SLOTS,
            budget_seconds,
        });
        if let Some((vm, host)) = plan
            .moves
            .iter()
            .find(|it| it.0 >= self.guests.len() || it.1 >= hosts)
        {
            return Err(Error::Parameter(format!(
                "the planner moves VM {vm} to host {host}; one does not exist"
            )));
        }
        let is_late = plan.seconds > budget_seconds;
        self.report.plans += 1;
        if is_late {
            self.report.late_plans += 1;
        }
        self.engine
            .start_timer(PLAN_READY, plan.seconds.clamp(0.0, budget_seconds));
        Ok(if is_late { Vec::new() } else { plan.moves })
    }

    fn migrate(&mut self, moves: Vec<(usize, usize)>, strategy: Strategy) {
        for (vm, host) in moves {
            if !self.guests[vm].is_migrating {
                self.guests[vm].is_migrating = true;
                self.destinations[vm] = host;
                self.engine.start_migration(
                    vm as u64,
                    VmId(vm as u32),
                    HostId(host as u32),
                    strategy,
                );
            }
        }
    }

    fn migrated(&mut self, number: usize, result: Result<(), Failure>) {
        let vm = self.engine.vm(VmId(number as u32));
        match vm.last_migration.filter(|_| result.is_ok()) {
            Some(migration) => {
                self.report.migrations += 1;
                self.report.migrated_bytes += migration.bytes;
                self.report.migration_seconds_mean += migration.seconds;
            }
            None => self.report.failed_migrations += 1,
        }
        self.update(
            number,
            Guest {
                host: vm.host.index(),
                is_migrating: false,
                ..self.guests[number]
            },
        );
    }
}
