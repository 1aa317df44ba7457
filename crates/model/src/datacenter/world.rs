//! The state of a running scenario, and its loop of messages.

use super::scenario::{self, CloudletGroup, Dispatch, HostGroup, VmGroup};
use super::{BrokerReport, CloudletReport, DatacenterReport, Report, Scenario, Selector};
use crate::engine::{ActivityId, Engine, Event, slab::Slab, vm::VmId};
use crate::error::{Error, Result};
use crate::platform::{HostId, Platform};
use crate::random::Random;
use std::{collections::VecDeque, ops::Range};

/// How many messages may be handled and sensors read, together, in one scenario.
const MAX_EFFORT: usize = 200_000_000;

#[derive(Clone, Copy, Debug)]
pub enum Message {
    CentreJoins(usize),
    CentreLeaves(usize),
    BrokerJoins(usize),
    BrokerLeaves(usize),
    /// A request reaches the centre that is this choice of the VM's.
    Request {
        vm: usize,
        choice: usize,
    },
    /// A request that a full centre has passed on reaches its peer.
    Forwarded {
        vm: usize,
        choice: usize,
        peer: usize,
    },
    Refused {
        vm: usize,
        choice: usize,
    },
    /// The broker learns that the VM exists.
    Created(usize),
    Destroy(usize),
    Submit(usize),
    Arrive(usize),
    Computed(usize),
    /// The utilisation of this run of the cloudlet takes its value with this number.
    Utilisation {
        cloudlet: usize,
        run: ActivityId,
        step: usize,
    },
    Result(usize),
    Consolidate(usize),
    Coordinate(usize),
    Moved(usize),
}

impl Message {
    /// Whether the scenario must go on for its sake.
    fn is_vital(self) -> bool {
        use Message::*;
        let is_upkeep = matches!(self, Consolidate(_) | Coordinate(_) | Moved(_) | Utilisation { .. });
        !is_upkeep && !matches!(self, CentreLeaves(_) | BrokerLeaves(_))
    }
}

pub struct Centre<'a> {
    pub spec: &'a scenario::Datacenter,
    pub hosts: Range<usize>,
    pub peers: Vec<usize>,
    pub is_present: bool,
    pub watts: f64,
    /// The date up to which its energy has been added up.
    pub metered: f64,
    pub report: DatacenterReport,
}

pub struct Host<'a> {
    pub spec: &'a HostGroup,
    pub centre: usize,
    /// Made when its first VM arrives, so that idle hosts cost little.
    pub id: Option<HostId>,
    /// RAM, storage and bandwidth, and cores. VMs on their way to or from it hold theirs.
    pub free: [f64; 3],
    pub free_cores: i64,
    pub vms: Vec<usize>,
    pub watts: f64,
}

pub struct Broker<'a> {
    pub spec: &'a scenario::Broker,
    pub vms: Range<usize>,
    pub cloudlets: Range<usize>,
    pub has_left: bool,
    /// With a queue: the cloudlets in it, how many have not been given a VM, and the VMs that may have room.
    pub queue: VecDeque<usize>,
    pub undispatched: usize,
    pub open_vms: VecDeque<usize>,
    pub report: BrokerReport,
}

/// VMs that are alike.
pub struct Group<'a> {
    pub spec: &'a VmGroup,
    pub broker: usize,
    pub choices: Vec<usize>,
    /// Those that every centre has refused. They ask again when room appears.
    pub refused: VecDeque<usize>,
}

#[derive(Default)]
pub struct Vm {
    pub group: usize,
    /// Its host, and the VM of the engine.
    pub seat: Option<(usize, VmId)>,
    pub moving_to: Option<usize>,
    pub billed_since: f64,
    /// Whether the broker knows that it exists, and whether it has given it up.
    pub is_known: bool,
    pub is_released: bool,
    /// [`World::vacancies`] when it began to ask.
    pub asked_at: usize,
    /// Its cloudlets that have no result yet, and the cores that they need.
    pub owed: usize,
    pub owed_cores: u64,
    /// Its cloudlets: still at the broker, waiting in it, and running.
    pub backlog: Vec<usize>,
    pub waiting: VecDeque<usize>,
    pub running: Vec<usize>,
    pub shortfall: f64,
}

pub struct Cloudlet<'a> {
    pub spec: &'a CloudletGroup,
    pub broker: usize,
    pub length: f64,
    pub submission: f64,
    pub vm: Option<usize>,
    pub run: Option<ActivityId>,
    pub utilisation: f64,
    pub report: CloudletReport,
}

pub struct World<'a> {
    pub scenario: &'a Scenario,
    pub selector: Option<&'a mut Selector<'a>>,
    pub engine: Engine,
    pub random: Random,
    pub centres: Vec<Centre<'a>>,
    pub hosts: Vec<Host<'a>>,
    pub brokers: Vec<Broker<'a>>,
    pub groups: Vec<Group<'a>>,
    pub vms: Vec<Vm>,
    pub cloudlets: Vec<Cloudlet<'a>>,
    /// How often room has appeared anywhere.
    pub vacancies: usize,
    /// The hosts on which something has changed at this date.
    pub touched: Vec<usize>,
    pub effort: usize,
    /// By the tags of the engine's activities.
    messages: Slab<Message>,
    vital_messages: usize,
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario, selector: Option<&'a mut Selector<'a>>) -> Self {
        let (centres, hosts, brokers, groups, vms, cloudlets, touched, messages) = Default::default();
        let (engine, random) = (Engine::new(&Platform::empty()), Random::new(scenario.file.seed));
        let (vacancies, effort, vital_messages) = (0, 0, 0);
        #[rustfmt::skip]
        let mut world = Self {
            scenario, selector, engine, random, centres, hosts, brokers, groups, vms, cloudlets,
            vacancies, touched, effort, messages, vital_messages,
        };
        scenario.file.datacenters.iter().for_each(|spec| world.add_centre(spec));
        scenario.file.brokers.iter().for_each(|spec| world.add_broker(spec));
        world
    }

    fn add_centre(&mut self, spec: &'a scenario::Datacenter) {
        let (centre, first) = (self.centres.len(), self.hosts.len());
        for spec in &spec.hosts {
            let (free, free_cores) = (spec.resources(), spec.cores.0.into());
            let host = |_| Host { spec, centre, id: None, free, free_cores, vms: Vec::new(), watts: 0.0 };
            self.hosts.extend((0..spec.count.0).map(host));
        }
        let mut peers =
            spec.federation.as_ref().map_or(Vec::new(), |it| self.scenario.file.centres(Some(&it.peers)));
        peers.retain(|&peer| peer != centre);
        let (hosts, report) =
            (first..self.hosts.len(), DatacenterReport { name: spec.name.clone(), ..Default::default() });
        self.centres.push(Centre { spec, hosts, peers, is_present: false, watts: 0.0, metered: 0.0, report });
        self.post(spec.joins.0, Message::CentreJoins(centre));
        spec.leaves.into_iter().for_each(|date| self.post(date.0, Message::CentreLeaves(centre)));
    }

    fn add_broker(&mut self, spec: &'a scenario::Broker) {
        let (broker, first_vm, first_cloudlet) = (self.brokers.len(), self.vms.len(), self.cloudlets.len());
        for spec in &spec.vms {
            let group = self.groups.len();
            let choices = self.scenario.file.centres(spec.datacenters.as_ref());
            self.groups.push(Group { spec, broker, choices, refused: VecDeque::new() });
            self.vms.extend((0..spec.count.0).map(|_| Vm { group, ..Vm::default() }));
        }
        for group in &spec.cloudlets {
            for wave in (0..group.waves.0).flat_map(|wave| std::iter::repeat_n(wave, group.count.0 as usize))
            {
                let length = group.spread.as_ref().map_or(group.length_mi.0, |it| {
                    self.random.normal(group.length_mi.0, it.deviation.0).clamp(it.min.0, it.max.0)
                });
                let submission = spec.joins.0 + group.at.0 + f64::from(wave) * group.every.0;
                let (vm, run, report) = Default::default();
                self.cloudlets.push(Cloudlet {
                    spec: group,
                    broker,
                    length,
                    submission,
                    vm,
                    run,
                    utilisation: 1.0,
                    report,
                });
            }
        }
        let (vms, cloudlets) = (first_vm..self.vms.len(), first_cloudlet..self.cloudlets.len());
        self.brokers.push(Broker {
            spec,
            vms: vms.clone(),
            cloudlets: cloudlets.clone(),
            has_left: false,
            queue: VecDeque::new(),
            undispatched: cloudlets.len(),
            open_vms: VecDeque::new(),
            report: BrokerReport { name: spec.name.clone(), ..Default::default() },
        });
        if spec.dispatch == Dispatch::RoundRobin {
            cloudlets.zip(vms.cycle()).for_each(|(cloudlet, vm)| self.bind(cloudlet, vm));
        }
        self.post(spec.joins.0, Message::BrokerJoins(broker));
        spec.leaves.into_iter().for_each(|date| self.post(date.0, Message::BrokerLeaves(broker)));
    }

    /// The tag with which an activity delivers this message when it finishes.
    pub fn tag(&mut self, message: Message) -> u64 {
        self.vital_messages += usize::from(message.is_vital());
        self.messages.insert(message).into()
    }

    pub fn post(&mut self, delay: f64, message: Message) {
        let tag = self.tag(message);
        self.engine.start_timer(tag, delay);
    }

    pub fn run(mut self) -> Result<Report> {
        while self.vital_messages > 0 {
            let event = self.engine.pending_event();
            if event.is_none() {
                self.read_meters();
            }
            match event.map_or_else(|| self.engine.next_event(), |event| Ok(Some(event)))? {
                Some(Event::Ended(tag, result)) => {
                    let message = self.messages.remove(tag as u32);
                    self.vital_messages -= usize::from(message.is_vital());
                    result.into_iter().for_each(|()| self.deliver(message));
                }
                Some(_) => {}
                None => break,
            }
            self.effort += 1;
            if self.effort > MAX_EFFORT {
                let cause =
                    format!("the scenario has not ended after {MAX_EFFORT} steps; lengthen its periods");
                return Err(Error::Endless(cause));
            }
        }
        Ok(self.report())
    }

    fn deliver(&mut self, message: Message) {
        match message {
            Message::CentreJoins(centre) => self.open_centre(centre),
            Message::CentreLeaves(centre) => self.close_centre(centre),
            Message::BrokerJoins(broker) => self.start_broker(broker),
            Message::BrokerLeaves(broker) => self.stop_broker(broker),
            Message::Request { vm, choice } => self.serve(vm, choice, None),
            Message::Forwarded { vm, choice, peer } => self.serve(vm, choice, Some(peer)),
            Message::Refused { vm, choice } => self.ask(vm, choice + 1),
            Message::Created(vm) => self.learn_of(vm),
            Message::Destroy(vm) => self.evict(vm),
            Message::Submit(cloudlet) => self.submit(cloudlet),
            Message::Arrive(cloudlet) => self.admit(cloudlet),
            Message::Computed(cloudlet) => self.complete(cloudlet),
            Message::Utilisation { cloudlet, run, step } => self.step_utilisation(cloudlet, run, step),
            Message::Result(cloudlet) => self.collect(cloudlet),
            Message::Consolidate(centre) => self.consolidate(centre),
            Message::Coordinate(centre) => self.coordinate(centre),
            Message::Moved(vm) => self.finish_move(vm),
        }
    }

    pub fn spec(&self, vm: usize) -> &'a VmGroup {
        self.groups[self.vms[vm].group].spec
    }

    pub fn owner(&self, vm: usize) -> usize {
        self.groups[self.vms[vm].group].broker
    }

    pub fn centre_of(&self, vm: usize) -> Option<usize> {
        self.vms[vm].seat.map(|(host, _)| self.hosts[host].centre)
    }

    /// The delays of a message from the VM's broker to the centre, and of one back.
    pub fn delays(&self, vm: usize, centre: usize) -> [f64; 2] {
        let (broker, centre) = (self.brokers[self.owner(vm)].spec.node, self.centres[centre].spec.node);
        [self.scenario.latencies.seconds(broker, centre), self.scenario.latencies.seconds(centre, broker)]
    }

    pub fn delay_between(&self, from: usize, to: usize) -> f64 {
        self.scenario.latencies.seconds(self.centres[from].spec.node, self.centres[to].spec.node)
    }
}
