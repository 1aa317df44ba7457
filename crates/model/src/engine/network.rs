//! Flows: a latency, then a share of every link on the route.

use super::activity::{Activity, Owner, Phase, Work};
use super::solver::VariableId;
use super::{ActivityId, Consumer, Engine, Place};
use crate::error::Failure;
use crate::platform::{HostId, LinkId, Route};

/// What acknowledgements take of the way back, for each byte sent.
const CROSS_TRAFFIC: f64 = 0.05;

#[derive(Debug)]
pub struct LinkState {
    pub latency: f64,
    pub is_on: bool,
}

#[derive(Debug)]
pub struct Flow {
    pub ends: [Place; 2],
    /// Where the ends were when it began.
    pub hosts: [Option<HostId>; 2],
    /// The user's cap, in bytes/s.
    cap: f64,
    /// The bandwidth factor: how much of its share moves bytes.
    pub efficiency: f64,
    /// How many times its route's latency it waits.
    latency_factor: f64,
    /// The way there, up to `forward`; then a multicast's other branches, up to `loaded`; then
    /// the way back.
    route: Route,
    forward: usize,
    loaded: usize,
    /// A multicast's other receivers.
    listeners: Vec<HostId>,
}

impl Flow {
    pub fn new(ends: [Place; 2], cap: f64) -> Self {
        let route = Route::default();
        let listeners = Vec::new();
        Self {
            ends,
            hosts: [None; 2],
            cap,
            efficiency: 1.0,
            latency_factor: 1.0,
            route,
            forward: 0,
            loaded: 0,
            listeners,
        }
    }

    pub fn has_links(&self) -> bool {
        self.loaded > 0
    }
}

fn flow_of(activity: &Activity) -> &Flow {
    let Work::Flow(flow) = &activity.work else {
        unreachable!("only flows use the network")
    };
    flow
}

impl Engine {
    /// `cap` is in bytes/s, and may be infinite.
    pub fn start_flow(&mut self, tag: u64, ends: [Place; 2], bytes: f64, cap: f64) -> ActivityId {
        self.start(
            Owner::Driver(tag),
            Work::Flow(Flow::new(ends, cap)),
            if cap > 0.0 { bytes } else { f64::NAN },
        )
    }

    /// Sends the same bytes to all `receivers`, once over each link on the way to any of them.
    /// Latency, weight and cross-traffic are those of the route to the first.
    pub fn start_multicast(
        &mut self,
        tag: u64,
        source: HostId,
        receivers: &[HostId],
        bytes: f64,
    ) -> ActivityId {
        let (&first, others) = receivers.split_first().unwrap_or((&source, &[]));
        let flow = Flow {
            listeners: others.to_vec(),
            ..Flow::new([source.into(), first.into()], f64::INFINITY)
        };
        self.start(Owner::Driver(tag), Work::Flow(flow), bytes)
    }

    /// The links of a flow between these hosts, and where among them the way there and a
    /// multicast's other branches end.
    fn find_route(
        &self,
        flow: &Flow,
        [source, destination]: [HostId; 2],
    ) -> Result<(Route, usize, usize), Failure> {
        let platform = &self.platform.0;
        if platform.config.network.is_constant {
            return Ok((
                Route {
                    links: Vec::new(),
                    distance_seconds: 1.0,
                },
                0,
                0,
            ));
        }
        let mut route = Route {
            links: Vec::with_capacity(6),
            distance_seconds: 0.0,
        };
        platform
            .route(source, destination, &mut route)
            .ok_or(Failure::NoRoute)?;
        let forward = route.links.len();
        let distance_seconds = route.distance_seconds;
        if !flow.listeners.is_empty() {
            let mut branches = Route::default();
            for &listener in &flow.listeners {
                platform
                    .route(source, listener, &mut branches)
                    .ok_or(Failure::NoRoute)?;
            }
            branches.links.sort_unstable();
            branches.links.dedup();
            branches.links.retain(|link| !route.links.contains(link));
            route.links.extend(branches.links);
        }
        let loaded = route.links.len();
        // A one-way route has no cross-traffic.
        if platform.config.network.cross_traffic
            && platform.route(destination, source, &mut route).is_none()
        {
            route.links.truncate(loaded);
        }
        route.distance_seconds = distance_seconds;
        if route
            .links
            .iter()
            .any(|&link| !self.links[link as usize].is_on)
        {
            return Err(Failure::LinkOff);
        }
        Ok((route, forward, loaded))
    }

    /// Routes the flow, and returns how long it waits before its first byte.
    pub(super) fn open_flow(&mut self, slot: usize) -> Result<f64, Failure> {
        let platform = &self.platform.0;
        let flow = flow_of(&self.activities[slot]);
        let hosts = flow.ends.map(|end| self.host_of(end));
        let (route, forward, loaded) = self.find_route(flow, hosts)?;
        let Activity {
            work: Work::Flow(flow),
            remaining: bytes,
            ..
        } = &mut self.activities[slot]
        else {
            unreachable!("only flows use the network")
        };
        flow.hosts = hosts.map(Some);
        flow.route = route;
        flow.forward = forward;
        flow.loaded = loaded;
        flow.efficiency = platform.config.network.bandwidth_factor.at(*bytes);
        let factor = platform.config.network.latency_factor.at(*bytes);
        flow.latency_factor = factor;
        self.settle_rivals(slot);
        Ok(factor * self.latency(flow_of(&self.activities[slot])))
    }

    /// Settles the flows that a new one is going to slow down. Only rounding depends on it: SimGrid
    /// does so, and the dates of a long run stay equal to its dates only if every bit does.
    fn settle_rivals(&mut self, slot: usize) {
        let mut rivals = std::mem::take(&mut self.rivals);
        let flow = flow_of(&self.activities[slot]);
        let owners = flow.route.links[..flow.forward]
            .iter()
            .flat_map(|&link| self.solver.limited_owners(link));
        rivals.extend(owners.filter_map(Consumer::activity));
        for rival in rivals.drain(..) {
            self.settle(rival);
            self.schedule_end(rival);
        }
        self.rivals = rivals;
    }

    fn latency(&self, flow: &Flow) -> f64 {
        let links = &flow.route.links[..flow.forward];
        links
            .iter()
            .fold(flow.route.distance_seconds, |sum, &link| {
                sum + self.links[link as usize].latency
            })
    }

    fn flow_weight_and_bound(&self, flow: &Flow) -> (f64, f64) {
        let model = &self.platform.0.config.network;
        let latency = self.latency(flow);
        let links = &flow.route.links[..flow.forward];
        let mut cap = flow.cap / flow.efficiency;
        // The narrowest link as a bound changes only the rounding, to SimGrid's. But beside a
        // fatpipe that rounding would decide whether the pipe counts as full.
        if !flow
            .route
            .links
            .iter()
            .any(|&link| self.platform.0.links[link as usize].is_fatpipe)
        {
            cap = links
                .iter()
                .fold(cap, |cap, &link| cap.min(self.solver.capacity(link)));
        }
        if latency == 0.0 {
            return (1.0, cap);
        }
        let weight = links.iter().fold(latency, |sum, &link| {
            sum + model.weight_s / self.solver.capacity(link)
        });
        (
            // As in SimGrid, a flow that does not wait weighs as one without latency.
            if flow.latency_factor > 0.0 {
                weight
            } else {
                1.0
            },
            if model.tcp_gamma > 0.0 {
                cap.min(model.tcp_gamma / (2.0 * latency))
            } else {
                cap
            },
        )
    }

    pub(super) fn enter_network(&mut self, slot: usize) -> VariableId {
        let flow = flow_of(&self.activities[slot]);
        let (weight, bound) = self.flow_weight_and_bound(flow);
        let links = flow.route.links.iter().enumerate();
        let uses =
            links.map(|(at, &link)| (link, if at < flow.loaded { 1.0 } else { CROSS_TRAFFIC }));
        self.solver
            .add(Consumer::Activity(slot), weight, bound, uses)
    }

    pub(super) fn set_bandwidth(&mut self, link: LinkId, bandwidth: f64) {
        self.solver.set_capacity(link, bandwidth);
        self.trace_resource(link);
        self.reweigh_flows(link);
    }

    pub(super) fn set_latency(&mut self, link: LinkId, latency: f64) {
        self.links[link as usize].latency = latency;
        self.reweigh_flows(link);
    }

    fn reweigh_flows(&mut self, link: LinkId) {
        for consumer in self.solver.owners(link) {
            if let Consumer::Activity(slot) = consumer
                && let Phase::Running(variable) = self.activities[slot].phase
            {
                let (weight, bound) = self.flow_weight_and_bound(flow_of(&self.activities[slot]));
                self.solver.update(variable, weight, bound);
            }
        }
    }

    pub(super) fn switch_link(&mut self, link: LinkId, is_on: bool) {
        let was_on = std::mem::replace(&mut self.links[link as usize].is_on, is_on);
        if was_on && !is_on {
            let victims = self.select(
                |it| matches!(&it.work, Work::Flow(flow) if flow.route.links.contains(&link)),
            );
            for id in victims {
                self.abort(id, Failure::LinkOff);
            }
        }
    }
}
