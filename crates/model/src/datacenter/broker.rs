//! Brokers: they ask for VMs, hand them cloudlets, and give each up when it has no more to do.

use super::scenario::Dispatch;
use super::{message::Message, world::World};

impl World<'_> {
    pub fn start_broker(&mut self, broker: usize) {
        for vm in self.brokers[broker].vms.clone() {
            self.ask(vm, 0);
        }
        for cloudlet in self.brokers[broker].cloudlets.clone() {
            self.post(
                (self.cloudlets[cloudlet].submission - self.engine.now()).max(0.0),
                Message::Submit(cloudlet),
            );
        }
    }

    pub fn stop_broker(&mut self, broker: usize) {
        self.brokers[broker].has_left = true;
        for vm in self.brokers[broker].vms.clone() {
            self.release(vm);
        }
    }

    /// Sends the request to the first centre, from this choice on, that the registry lists.
    pub fn ask(&mut self, vm: usize, first_choice: usize) {
        if self.vms[vm].is_released {
            return self.retry_refused(self.vms[vm].group);
        }
        if first_choice == 0 {
            self.vms[vm].asked_at = self.vacancies;
        }
        let group = &mut self.groups[self.vms[vm].group];
        let listed = (first_choice..group.choices.len())
            .find(|&choice| self.centres[group.choices[choice]].is_present);
        match listed.map(|choice| (choice, group.choices[choice])) {
            Some((choice, centre)) => {
                self.post(self.delays(vm, centre)[0], Message::Request { vm, choice })
            }
            // Room has appeared while it was asking.
            None if self.vms[vm].asked_at != self.vacancies => self.ask(vm, 0),
            // It keeps its place among the VMs that wait, which are numbered as they arrived.
            None => group
                .refused
                .insert(group.refused.partition_point(|&other| other < vm), vm),
        }
    }

    /// Lets the group's oldest refused VM ask again. If it succeeds, the next one follows.
    pub fn retry_refused(&mut self, group: usize) {
        while let Some(vm) = self.groups[group].refused.pop_front() {
            if !self.vms[vm].is_released {
                return self.ask(vm, 0);
            }
        }
    }

    pub fn announce_vacancy(&mut self) {
        self.vacancies += 1;
        self.effort += self.groups.len();
        for group in 0..self.groups.len() {
            self.retry_refused(group);
        }
    }

    pub fn learn_of(&mut self, vm: usize) {
        self.retry_refused(self.vms[vm].group);
        // Its centre may have left since.
        if self.vms[vm].seat.is_some() && !self.vms[vm].is_released {
            self.vms[vm].is_known = true;
            for cloudlet in std::mem::take(&mut self.vms[vm].backlog) {
                self.send(cloudlet, vm);
            }
            self.offer(vm);
        }
    }

    pub fn bind(&mut self, cloudlet: usize, vm: usize) {
        let it = &mut self.cloudlets[cloudlet];
        let broker = &mut self.brokers[it.broker];
        it.vm = Some(vm);
        it.report.vm = Some(vm - broker.vms.start);
        broker.undispatched -= 1;
        self.vms[vm].owed += 1;
        self.vms[vm].owed_cores += u64::from(it.spec.cores.0);
    }

    pub fn submit(&mut self, cloudlet: usize) {
        let broker = self.cloudlets[cloudlet].broker;
        match self.cloudlets[cloudlet].vm {
            _ if self.brokers[broker].has_left => {}
            Some(vm) => self.send(cloudlet, vm),
            None => {
                self.brokers[broker].queue.push_back(cloudlet);
                self.dispatch(broker);
            }
        }
    }

    /// Sends the cloudlet and its input to its VM, or keeps it until that exists.
    pub fn send(&mut self, cloudlet: usize, vm: usize) {
        match self.centre_of(vm).filter(|_| self.vms[vm].is_known) {
            Some(centre) => {
                let seconds =
                    self.transfer(vm, centre, self.cloudlets[cloudlet].spec.input_bytes.0);
                self.post(
                    self.delays(vm, centre)[0] + seconds,
                    Message::Arrive(cloudlet),
                );
            }
            None => self.vms[vm].backlog.push(cloudlet),
        }
    }

    /// The VM is new or has finished a cloudlet: it takes more, or is given up if none will come.
    fn offer(&mut self, vm: usize) {
        let broker = self.owner(vm);
        if self.brokers[broker].spec.dispatch == Dispatch::Queue {
            self.brokers[broker].open_vms.push_back(vm);
            self.dispatch(broker);
        }
        self.release_if_idle(vm);
    }

    /// Gives the head of the queue to the VM that has had room for longest, and so on.
    fn dispatch(&mut self, broker: usize) {
        while let (Some(&cloudlet), Some(&vm)) = (
            self.brokers[broker].queue.front(),
            self.brokers[broker].open_vms.front(),
        ) {
            let needed = self.vms[vm].owed_cores + u64::from(self.cloudlets[cloudlet].spec.cores.0);
            if needed > self.spec(vm).cores.0.into() || !self.vms[vm].is_known {
                self.brokers[broker].open_vms.pop_front();
                continue;
            }
            self.brokers[broker].queue.pop_front();
            self.bind(cloudlet, vm);
            self.send(cloudlet, vm);
            if self.brokers[broker].undispatched == 0 {
                for vm in self.brokers[broker].vms.clone() {
                    self.release_if_idle(vm);
                }
            }
        }
    }

    pub fn collect(&mut self, cloudlet: usize) {
        let it = &mut self.cloudlets[cloudlet];
        let Some(vm) = it.vm.filter(|_| !self.brokers[it.broker].has_left) else {
            return;
        };
        it.report.finish = Some(self.engine.now());
        self.vms[vm].owed -= 1;
        self.vms[vm].owed_cores -= u64::from(it.spec.cores.0);
        self.offer(vm);
    }

    fn release_if_idle(&mut self, vm: usize) {
        if self.vms[vm].owed == 0 && self.brokers[self.owner(vm)].undispatched == 0 {
            self.release(vm);
        }
    }

    fn release(&mut self, vm: usize) {
        self.vms[vm].is_known = false;
        if self.vms[vm].is_released {
            return;
        }
        self.vms[vm].is_released = true;
        if let Some(centre) = self.centre_of(vm) {
            self.post(self.delays(vm, centre)[0], Message::Destroy(vm));
        }
    }
}
