//! Builds a platform from its XML: zones, hosts, links and profiles.

use super::element::{Element, parse_document};
use super::profile::{Profile, Quantity};
use super::routing::{Point, PointId, Routing, Zone};
use super::{AttachedProfile, Cable, Description, Host, HostId, Link, LinkId, MAX_HOSTS, MAX_LINKS};
use super::{graph::Graph, network::NetworkModel, star::Star, units};
use crate::error::{Error, Result};
use std::collections::HashMap;
use std::{path::Path, sync::Arc};

pub fn parse(xml: &str, file: &Path) -> Result<Description> {
    // Editors leave blank lines before the declaration, where XML forbids them.
    let indent = xml.len() - xml.trim_start().len();
    let xml = match xml[indent..].split_once("?>").filter(|it| indent > 0 && it.0.starts_with("<?xml")) {
        Some((declaration, rest)) => &format!("{declaration}?>{}{rest}", &xml[..indent]),
        None => xml,
    };
    let document = parse_document(xml, file)?;
    let root = Element { node: document.root_element(), file };
    if root.tag() != "platform" {
        return Err(root.error("the outermost element must be <platform>"));
    }
    let mut reader = Reader::default();
    reader.platform(root)?;
    Ok(reader.platform)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    Shared,
    Fatpipe,
    SplitDuplex,
}

impl Sharing {
    pub fn parse(text: &str) -> Result<Self, String> {
        match &*text.to_uppercase() {
            "SHARED" => Ok(Self::Shared),
            "FATPIPE" => Ok(Self::Fatpipe),
            "SPLITDUPLEX" | "FULLDUPLEX" => Ok(Self::SplitDuplex),
            "WIFI" => Err("Wi-Fi is not supported".into()),
            _ => Err("expected SHARED, SPLITDUPLEX or FATPIPE".into()),
        }
    }
}

#[derive(Clone, Copy)]
pub struct CableSpec {
    pub bandwidth: f64,
    pub latency: f64,
    pub sharing: Sharing,
}

#[derive(Default)]
pub struct Reader<'a> {
    pub platform: Description,
    /// The elements that name others, with their zones. They are read last, so order does not matter.
    references: Vec<(Element<'a>, u32)>,
    traces: HashMap<&'a str, Arc<Profile>>,
    profile_files: HashMap<&'a str, Arc<Profile>>,
}

impl<'a> Reader<'a> {
    fn platform(&mut self, root: Element<'a>) -> Result<()> {
        let properties: Vec<_> =
            root.children().filter(|it| it.tag() == "config").flat_map(Element::children).collect();
        self.platform.network = NetworkModel::configured(&properties)?;
        self.add_link(root, "__loopback__", self.platform.network.loopback)?;
        super::cluster::check_host_count(root)?;
        for child in root.children() {
            match child.tag() {
                "config" | "prop" => {}
                "zone" | "AS" | "cluster" if !self.platform.zones.is_empty() => {
                    return Err(child.error("a platform has one outermost zone; wrap these in a <zone>"));
                }
                "zone" | "AS" | "cluster" | "trace" | "trace_connect" => self.member(child, 0)?,
                _ => return Err(child.misplaced()),
            }
        }
        for (element, zone) in std::mem::take(&mut self.references) {
            match element.tag() {
                "host_link" => self.host_link(element, zone)?,
                "trace_connect" => self.trace_connect(element)?,
                _ => self.route(element, zone)?,
            }
        }
        if self.platform.hosts.is_empty() { Err(root.error("it has no host")) } else { Ok(()) }
    }

    fn member(&mut self, element: Element<'a>, zone: u32) -> Result<()> {
        match element.tag() {
            "zone" | "AS" => self.zone(element, zone),
            "cluster" => self.cluster(element, zone),
            "cabinet" => self.cabinet(element, zone),
            "host" => self.host(element, zone),
            "peer" => self.peer(element, zone),
            "router" => {
                element.leaf("id coordinates")?;
                let point = self.add_point(element, element.text("id")?, zone)?;
                self.locate(element, point)
            }
            "link" => self.link(element).map(drop),
            "backbone" => {
                let link = self.link(element)?.up;
                let earlier = self.star(element, zone)?.backbone.replace(link);
                earlier.map_or(Ok(()), |_| Err(element.error("the zone has a backbone already")))
            }
            "trace" => self.trace(element),
            "route" | "zoneRoute" | "ASroute" | "host_link" | "trace_connect" => {
                self.references.push((element, zone));
                Ok(())
            }
            "prop" => Ok(()),
            _ => Err(element.misplaced()),
        }
    }

    fn zone(&mut self, element: Element<'a>, parent: u32) -> Result<()> {
        element.allow("id routing")?;
        let routing = element.get("routing", |name| match &*name.to_lowercase() {
            "full" => Ok(Routing::Graph(Graph::new(false))),
            "floyd" | "dijkstra" | "dijkstracache" => Ok(Routing::Graph(Graph::new(true))),
            "cluster" => Ok(Routing::Star(Star::default())),
            "vivaldi" => Ok(Routing::Star(Star::vivaldi())),
            "none" => Ok(Routing::None),
            "wifi" => Err("Wi-Fi is not supported".into()),
            _ => Err("expected Full, Floyd, Dijkstra, DijkstraCache, Cluster, Vivaldi or None".into()),
        })?;
        let zone = self.add_zone(element, parent, routing)?;
        element.children().try_for_each(|child| self.member(child, zone))
    }

    fn host(&mut self, element: Element<'a>, zone: u32) -> Result<()> {
        element.leaf("id speed core pstate speed_file availability_file state_file coordinates")?;
        self.single_host(element, zone).map(drop)
    }

    fn peer(&mut self, element: Element<'a>, zone: u32) -> Result<()> {
        element.leaf("id speed bw_in bw_out lat coordinates speed_file availability_file state_file")?;
        let rank = self.single_host(element, zone)?;
        let mut link = |attribute, suffix| {
            let bandwidth = element.get(attribute, units::positive_bandwidth)?;
            let name = format!("link_{}_{suffix}", element.text("id")?);
            self.add_link(element, &name, Link { bandwidth, latency: 0.0, is_fatpipe: false })
        };
        let cable = Cable { up: link("bw_out", "UP")?, down: link("bw_in", "DOWN")? };
        self.star(element, zone)?.spoke(rank).cable = Some(cable);
        Ok(())
    }

    /// Returns the host's rank in its zone.
    fn single_host(&mut self, element: Element<'a>, zone: u32) -> Result<u32> {
        let host = self.platform.hosts.len() as u32;
        let rank = self.add_host(element, element.text("id")?, zone, processor(element)?)?;
        self.locate(element, self.platform.hosts[host as usize].point)?;
        self.attach_file(element, "speed_file", Quantity::SpeedScale, &[host])?;
        self.attach_file(element, "availability_file", Quantity::SpeedScale, &[host])?;
        self.attach_file(element, "state_file", Quantity::HostState, &[host])?;
        Ok(rank)
    }

    /// Records the coordinates of a member of a Vivaldi zone.
    fn locate(&mut self, element: Element, point: PointId) -> Result<()> {
        let Point { zone, rank, .. } = self.platform.points[point as usize];
        if let Routing::Star(Star { coordinates: Some(all), .. }) =
            &mut self.platform.zones[zone as usize].routing
        {
            let position = element.get("coordinates", |text| {
                let numbers =
                    text.split_whitespace().map(|it| it.parse().ok().filter(|it: &f64| it.is_finite()));
                let numbers = numbers.collect::<Option<Vec<_>>>().and_then(|it| it.try_into().ok());
                numbers.ok_or_else(|| "expected three numbers: x, y and height".into())
            })?;
            all.resize(rank as usize, None);
            all.push(Some(position));
        }
        Ok(())
    }

    fn link(&mut self, element: Element<'a>) -> Result<Cable> {
        element.leaf("id bandwidth latency sharing_policy bandwidth_file latency_file state_file")?;
        let spec = CableSpec {
            sharing: element.optional("sharing_policy", Sharing::parse)?.unwrap_or(Sharing::Shared),
            bandwidth: element.get("bandwidth", units::positive_bandwidth)?,
            latency: element.optional("latency", units::time)?.unwrap_or(0.0),
        };
        let cable = self.add_cable(element, element.text("id")?, spec)?;
        let links = cable.links();
        self.attach_file(element, "bandwidth_file", Quantity::Bandwidth, &links)?;
        self.attach_file(element, "latency_file", Quantity::Latency, &links)?;
        self.attach_file(element, "state_file", Quantity::LinkState, &links)?;
        Ok(cable)
    }

    fn attach_file(
        &mut self,
        element: Element<'a>,
        attribute: &str,
        quantity: Quantity,
        to: &[u32],
    ) -> Result<()> {
        let Some(name) = element.optional(attribute, Ok)? else { return Ok(()) };
        if !self.profile_files.contains_key(name) {
            self.profile_files.insert(name, Arc::new(read_profile(element, name, None)?));
        }
        self.attach(self.profile_files[name].clone(), quantity, to);
        Ok(())
    }

    fn attach(&mut self, profile: Arc<Profile>, quantity: Quantity, to: &[u32]) {
        let attached =
            to.iter().map(|&resource| AttachedProfile { quantity, resource, profile: profile.clone() });
        self.platform.profiles.extend(attached);
    }

    fn trace(&mut self, element: Element<'a>) -> Result<()> {
        element.leaf("id periodicity file")?;
        let period = element.optional("periodicity", |text| match text.trim().strip_prefix('-') {
            Some(magnitude) => units::number(magnitude).map(|_| 0.0),
            None => units::number(text),
        })?;
        let profile = match element.optional("file", Ok)? {
            Some(name) => read_profile(element, name, period)?,
            None => {
                let text: String =
                    element.node.children().filter(|it| it.is_text()).flat_map(|it| it.text()).collect();
                // Finding the element's line is slow, so only a wrong trace is parsed with it.
                Profile::parse(&text, period, element.file, 1)
                    .or_else(|_| Profile::parse(&text, period, element.file, element.line()))?
            }
        };
        let earlier = self.traces.insert(element.text("id")?, Arc::new(profile));
        earlier.map_or(Ok(()), |_| Err(element.error("another trace has this id")))
    }

    fn trace_connect(&mut self, element: Element) -> Result<()> {
        element.leaf("kind trace element")?;
        let quantity = element.optional("kind", |kind| match kind {
            "SPEED" => Ok(Quantity::SpeedScale),
            "HOST_AVAIL" => Ok(Quantity::HostState),
            "LINK_AVAIL" => Ok(Quantity::LinkState),
            "BANDWIDTH" => Ok(Quantity::Bandwidth),
            "LATENCY" => Ok(Quantity::Latency),
            _ => Err("expected SPEED, HOST_AVAIL, LINK_AVAIL, BANDWIDTH or LATENCY".into()),
        })?;
        let quantity = quantity.unwrap_or(Quantity::HostState);
        let profile =
            element.get("trace", |id| self.traces.get(id).cloned().ok_or("no such trace".into()))?;
        let resources = element.get("element", |name| match quantity {
            Quantity::SpeedScale | Quantity::HostState => {
                let host = self.platform.points[self.find_point(name)? as usize].host;
                Ok(vec![host.ok_or("it is not a host")?.0])
            }
            _ => self.find_cable(name).map(Cable::links),
        })?;
        self.attach(profile, quantity, &resources);
        Ok(())
    }

    pub fn add_zone(&mut self, element: Element, parent: u32, routing: Routing) -> Result<u32> {
        let outer = self.platform.zones.get(parent as usize);
        if outer.is_some_and(|outer| matches!(outer.routing, Routing::Star(_))) {
            return Err(element.error("zones within a Cluster or Vivaldi zone are not supported"));
        }
        let depth = outer.map_or(0, |outer| outer.depth + 1);
        let point = self.platform.points.len() as u32;
        self.platform.zones.push(Zone { point, depth, members: 0, routing });
        self.add_point(element, element.text("id")?, parent)?;
        self.platform.points[point as usize].is_zone = true;
        // The root zone is no member of itself.
        self.platform.zones[0].members -= u32::from(depth == 0);
        Ok(self.platform.zones.len() as u32 - 1)
    }

    pub fn add_point(&mut self, element: Element, name: &str, zone: u32) -> Result<PointId> {
        let taken = |_| element.error(format!("another host, router or zone is named `{name}`"));
        let point = self.platform.point_names.insert(name).map_err(taken)?;
        let members = &mut self.platform.zones[zone as usize].members;
        self.platform.points.push(Point { zone, rank: *members, host: None, is_zone: false });
        *members += 1;
        Ok(point)
    }

    /// Returns the host's rank in its zone.
    pub fn add_host(
        &mut self,
        element: Element,
        name: &str,
        zone: u32,
        (speed, cores): (f64, u32),
    ) -> Result<u32> {
        debug_assert!(self.platform.hosts.len() < MAX_HOSTS, "hosts are counted before they are made");
        let point = self.add_point(element, name, zone)?;
        self.platform.points[point as usize].host = Some(HostId(self.platform.hosts.len() as u32));
        self.platform.hosts.push(Host { speed, cores, point });
        Ok(self.platform.points[point as usize].rank)
    }

    pub fn check_room_for_links(&self, element: Element, count: usize) -> Result<()> {
        if count.saturating_add(self.platform.links.len()) > MAX_LINKS {
            return Err(element.error(format!("the platform has more links than the limit of {MAX_LINKS}")));
        }
        Ok(())
    }

    fn add_link(&mut self, element: Element, name: &str, link: Link) -> Result<LinkId> {
        self.check_room_for_links(element, 1)?;
        self.platform.links.push(link);
        self.platform
            .link_names
            .insert(name)
            .map_err(|_| element.error(format!("another link is named `{name}`")))
    }

    pub fn add_cable(&mut self, element: Element, name: &str, spec: CableSpec) -> Result<Cable> {
        let CableSpec { bandwidth, latency, sharing } = spec;
        let link = Link { bandwidth, latency, is_fatpipe: sharing == Sharing::Fatpipe };
        if sharing != Sharing::SplitDuplex {
            return self.add_link(element, name, link).map(|link| Cable { up: link, down: link });
        }
        let up = self.add_link(element, &format!("{name}_UP"), link)?;
        Ok(Cable { up, down: self.add_link(element, &format!("{name}_DOWN"), link)? })
    }

    pub fn find_point(&self, name: &str) -> Result<PointId, String> {
        self.platform.point_names.find(name).ok_or_else(|| "no host, router or zone has this name".into())
    }

    pub fn find_cable(&self, name: &str) -> Result<Cable, String> {
        let find = |name: &str| self.platform.link_names.find(name);
        let split = || Some(Cable { up: find(&format!("{name}_UP"))?, down: find(&format!("{name}_DOWN"))? });
        let whole = find(name).map(|link| Cable { up: link, down: link });
        whole.or_else(split).ok_or_else(|| "no link has this name".into())
    }

    pub fn star(&mut self, element: Element, zone: u32) -> Result<&mut Star> {
        match &mut self.platform.zones[zone as usize].routing {
            Routing::Star(star) => Ok(star),
            _ => Err(element.error("it belongs in a zone whose routing is Cluster or Vivaldi")),
        }
    }
}

/// The speed of a core in the element's power state, and the number of cores.
pub fn processor(element: Element) -> Result<(f64, u32)> {
    let speeds = element.get("speed", |text| units::list(text, units::speed))?;
    let state = element.optional("pstate", units::whole)?.unwrap_or(0);
    let speed = speeds.get(state as usize).filter(|&&speed| speed > 0.0);
    let speed =
        speed.ok_or_else(|| element.error(format!("`speed` has no value above 0 for pstate {state}")))?;
    Ok((*speed, element.optional("core", units::count)?.unwrap_or(1)))
}

fn read_profile(element: Element, name: &str, period: Option<f64>) -> Result<Profile> {
    let path = element.file.parent().unwrap_or(Path::new("")).join(name);
    let unreadable = |error: Error| element.error(format!("cannot read the profile {error}"));
    Profile::parse(&crate::input::text::read(&path).map_err(unreadable)?, period, &path, 1)
}
