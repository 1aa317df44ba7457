//! The state of a running scenario, and its loop of messages.

use super::entities::{Broker, Centre, Cloudlet, Group, Host, Vm};
use super::scenario::{self, Dispatch, VmGroup};
use super::{BrokerReport, DatacenterReport, Report, Scenario, Selector, message::Message};
use crate::engine::{Engine, Event};
use crate::error::{Error, Result};
use crate::{platform::Platform, random::Random};
use slab::Slab;
use std::collections::VecDeque;

/// How many messages may be handled and sensors read, together, in one scenario.
const MAX_EFFORT: usize = 200_000_000;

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
        let (centres, hosts, brokers, groups, vms, cloudlets, touched, messages) =
            Default::default();
        let engine = Engine::new(&Platform::empty());
        let random = Random::new(scenario.file.seed.0 as u64);
        let vacancies = 0;
        let effort = 0;
        let vital_messages = 0;
        #[rustfmt::skip]
        let mut world = Self {
            scenario, selector, engine, random, centres, hosts, brokers, groups, vms, cloudlets,
            vacancies, touched, effort, messages, vital_messages,
        };
        for spec in &scenario.file.datacenters {
            world.add_centre(spec);
        }
        for spec in &scenario.file.brokers {
            world.add_broker(spec);
        }
        world
    }

    fn add_centre(&mut self, spec: &'a scenario::Datacenter) {
        let centre = self.centres.len();
        let first = self.hosts.len();
        for spec in &spec.hosts {
            let free = spec.resources();
            let free_cores = spec.cores.0.into();
            let host = |_| Host {
                spec,
                centre,
                id: None,
                free,
                free_cores,
                vms: Vec::new(),
                watts: 0.0,
            };
            self.hosts.extend((0..spec.count.0).map(host));
        }
        let mut peers = spec
            .federation
            .as_ref()
            .map_or(Vec::new(), |it| self.scenario.file.centres(Some(&it.peers)));
        peers.retain(|&peer| peer != centre);
        let hosts = first..self.hosts.len();
        let report = DatacenterReport {
            name: spec.name.clone(),
            ..Default::default()
        };
        self.centres.push(Centre {
            spec,
            hosts,
            peers,
            is_present: false,
            watts: 0.0,
            metered: 0.0,
            report,
        });
        self.post(spec.joins.0, Message::CentreJoins(centre));
        if let Some(date) = spec.leaves {
            self.post(date.0, Message::CentreLeaves(centre));
        }
    }

    fn add_broker(&mut self, spec: &'a scenario::Broker) {
        let broker = self.brokers.len();
        let first_vm = self.vms.len();
        let first_cloudlet = self.cloudlets.len();
        for spec in &spec.vms {
            let group = self.groups.len();
            let choices = self.scenario.file.centres(spec.datacenters.as_ref());
            self.groups.push(Group {
                spec,
                broker,
                choices,
                refused: VecDeque::new(),
            });
            self.vms.extend((0..spec.count.0).map(|_| Vm {
                group,
                ..Vm::default()
            }));
        }
        for group in &spec.cloudlets {
            for wave in (0..group.waves.0)
                .flat_map(|wave| std::iter::repeat_n(wave, group.count.0 as usize))
            {
                let length = group.spread.as_ref().map_or(group.length_mi.0, |it| {
                    self.random
                        .normal(group.length_mi.0, it.deviation.0)
                        .clamp(it.min.0, it.max.0)
                });
                let submission = spec.joins.0 + group.at.0 + f64::from(wave) * group.every.0;
                let (vm, place, report) = Default::default();
                self.cloudlets.push(Cloudlet {
                    spec: group,
                    broker,
                    length,
                    submission,
                    vm,
                    place,
                    starts: 0,
                    report,
                });
            }
        }
        let vms = first_vm..self.vms.len();
        let cloudlets = first_cloudlet..self.cloudlets.len();
        self.brokers.push(Broker {
            spec,
            vms: vms.clone(),
            cloudlets: cloudlets.clone(),
            has_left: false,
            queue: VecDeque::new(),
            undispatched: cloudlets.len(),
            open_vms: VecDeque::new(),
            report: BrokerReport {
                name: spec.name.clone(),
                ..Default::default()
            },
        });
        if spec.dispatch == Dispatch::RoundRobin {
            for (cloudlet, vm) in cloudlets.zip(vms.cycle()) {
                self.bind(cloudlet, vm);
            }
        }
        self.post(spec.joins.0, Message::BrokerJoins(broker));
        if let Some(date) = spec.leaves {
            self.post(date.0, Message::BrokerLeaves(broker));
        }
    }

    /// The tag with which an activity delivers this message when it finishes.
    pub fn tag(&mut self, message: Message) -> u64 {
        if message.is_vital() {
            self.vital_messages += 1;
        }
        self.messages.insert(message) as u64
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
                    let message = self.messages.remove(tag as usize);
                    if message.is_vital() {
                        self.vital_messages -= 1;
                    }
                    if result.is_ok() {
                        self.deliver(message);
                    }
                }
                Some(_) => {}
                None => break,
            }
            self.effort += 1;
            if self.effort > MAX_EFFORT {
                let cause = format!(
                    "the scenario has not ended after {MAX_EFFORT} steps; lengthen any `every` and `random_every`, \
                     or give each host fewer VMs and each VM fewer cloudlets of different utilisations"
                );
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
            Message::Computed { vm, pace } => self.complete(vm, pace),
            Message::Utilisation {
                cloudlet,
                start,
                step,
            } => self.step_utilisation(cloudlet, start, step),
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
        let broker = self.brokers[self.owner(vm)].spec.node.0;
        let centre = self.centres[centre].spec.node.0;
        [
            self.scenario.latencies.seconds(broker, centre),
            self.scenario.latencies.seconds(centre, broker),
        ]
    }

    pub fn delay_between(&self, from: usize, to: usize) -> f64 {
        self.scenario
            .latencies
            .seconds(self.centres[from].spec.node.0, self.centres[to].spec.node.0)
    }
}
