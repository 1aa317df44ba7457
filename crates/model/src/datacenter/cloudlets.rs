//! Cloudlets within their VM.

use super::scenario::{CloudletScheduling, Utilisation};
use super::{message::Message, world::World};
use crate::engine::{ActivityId, Computation};

impl World<'_> {
    pub fn admit(&mut self, cloudlet: usize) {
        let Some(vm) = self.cloudlets[cloudlet].vm else {
            return;
        };
        if self.vms[vm].seat.is_none() {
            return self.vms[vm].backlog.push(cloudlet);
        }
        self.vms[vm].waiting.push_back(cloudlet);
        self.start_waiting(vm);
    }

    fn start_waiting(&mut self, vm: usize) {
        let spec = self.spec(vm);
        let Some((_, id)) = self.vms[vm].seat else {
            return;
        };
        while let Some(&cloudlet) = self.vms[vm].waiting.front() {
            let cores = |cloudlet: usize| self.cloudlets[cloudlet].spec.cores.0;
            let threads = cores(cloudlet);
            if spec.cloudlet_scheduling == CloudletScheduling::SpaceShared
                && self.vms[vm]
                    .running
                    .iter()
                    .map(|&it| cores(it))
                    .sum::<u32>()
                    + threads
                    > spec.cores.0
            {
                break;
            }
            self.vms[vm].waiting.pop_front();
            self.vms[vm].running.push(cloudlet);
            let work = Computation {
                threads,
                ..Computation::new(self.cloudlets[cloudlet].length / f64::from(threads))
            };
            let tag = self.tag(Message::Computed(cloudlet));
            let run = self.engine.start_computation(tag, id.into(), work);
            let it = &mut self.cloudlets[cloudlet];
            it.run = Some(run);
            it.report.start = Some(self.engine.now());
            self.step_utilisation(cloudlet, run, 0);
        }
    }

    pub fn step_utilisation(&mut self, cloudlet: usize, run: ActivityId, step: usize) {
        let it = &self.cloudlets[cloudlet];
        let Some(vm) = it.vm.filter(|_| it.run == Some(run)) else {
            return;
        };
        let spec = it.spec;
        let (utilisation, duration) = match &spec.utilisation {
            Utilisation::Constant(value) => (value.0, None),
            Utilisation::RandomEvery(seconds) => (self.random.uniform(), Some(seconds.0)),
            Utilisation::Steps(steps) => {
                let (since, value) = match steps[..step].last() {
                    Some((date, value)) => (date.0, value.0),
                    None => (0.0, 1.0),
                };
                let duration = steps.get(step).map(|(next_date, _)| next_date.0 - since);
                (value, duration)
            }
        };
        self.cloudlets[cloudlet].utilisation = utilisation;
        self.engine.set_computation_bound(
            run,
            utilisation * f64::from(spec.cores.0) * self.spec(vm).mips.0,
        );
        self.claim_demand(vm);
        if let Some(seconds) = duration {
            self.post(
                seconds,
                Message::Utilisation {
                    cloudlet,
                    run,
                    step: step + 1,
                },
            );
        }
    }

    /// The MIPS that the VM's running cloudlets ask for.
    pub fn demand(&self, vm: usize) -> f64 {
        let running = self.vms[vm]
            .running
            .iter()
            .map(|&cloudlet| &self.cloudlets[cloudlet]);
        let cores: f64 = running
            .map(|it| it.utilisation * f64::from(it.spec.cores.0))
            .sum();
        cores.min(self.spec(vm).cores.0.into()) * self.spec(vm).mips.0
    }

    /// Keeps the VM from holding more of its host than it uses.
    fn claim_demand(&mut self, vm: usize) {
        self.effort += self.vms[vm].running.len();
        let demand = self.demand(vm);
        self.configure(vm, |spec| spec.bound = demand);
    }

    pub fn complete(&mut self, cloudlet: usize) {
        let it = &mut self.cloudlets[cloudlet];
        let (Some(vm), Some(_), Some(start)) = (it.vm, it.run.take(), it.report.start) else {
            return;
        };
        let output_bytes = it.spec.output_bytes.0;
        let broker = it.broker;
        let Some(centre) = self.centre_of(vm) else {
            return;
        };
        let price = self.centres[centre].spec.prices.cloudlet_second.0;
        self.brokers[broker].report.cost.processing += price * (self.engine.now() - start);
        let seconds = self.transfer(vm, centre, output_bytes);
        self.post(
            seconds + self.delays(vm, centre)[1],
            Message::Result(cloudlet),
        );
        self.vms[vm].running.retain(|&other| other != cloudlet);
        self.claim_demand(vm);
        self.start_waiting(vm);
    }
}
