//! Walks a platform's XML, and reads its zones, hosts and links.

use super::element::{Element, parse_document};
use super::profile::{Profile, Quantity};
use super::registry::{CableSpec, Sharing};
use super::routing::{Point, PointId, Routing};
use super::{Cable, Description, Link, graph::Graph, network::NetworkModel, star::Star, units};
use crate::error::Result;
use std::{collections::HashMap, path::Path, sync::Arc};

pub fn parse(xml: &str, file: &Path) -> Result<Description> {
    // Editors leave blank lines before the declaration, where XML forbids them.
    let indent = xml.len() - xml.trim_start().len();
    let xml = match xml[indent..]
        .split_once("?>")
        .filter(|it| indent > 0 && it.0.starts_with("<?xml"))
    {
        Some((declaration, rest)) => &format!("{declaration}?>{}{rest}", &xml[..indent]),
        None => xml,
    };
    let document = parse_document(xml, file)?;
    let root = Element {
        node: document.root_element(),
        file,
    };
    if root.tag() != "platform" {
        return Err(root.error("the outermost element must be <platform>"));
    }
    let mut reader = Reader::default();
    reader.platform(root)?;
    Ok(reader.platform)
}

#[derive(Default)]
pub struct Reader<'a> {
    pub platform: Description,
    /// The elements that name others, with their zones. They are read last, so order does not matter.
    references: Vec<(Element<'a>, u32)>,
    pub traces: HashMap<&'a str, Arc<Profile>>,
    pub profile_files: HashMap<&'a str, Arc<Profile>>,
}

impl<'a> Reader<'a> {
    fn platform(&mut self, root: Element<'a>) -> Result<()> {
        let properties: Vec<_> = root
            .children()
            .filter(|it| it.tag() == "config")
            .flat_map(Element::children)
            .collect();
        self.platform.network = NetworkModel::configured(&properties)?;
        self.add_link(root, "__loopback__", self.platform.network.loopback)?;
        super::cluster::check_host_count(root)?;
        for child in root.children() {
            match child.tag() {
                "config" | "prop" => {}
                "zone" | "AS" | "cluster" if !self.platform.zones.is_empty() => {
                    return Err(
                        child.error("a platform has one outermost zone; wrap these in a <zone>")
                    );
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
        if self.platform.hosts.is_empty() {
            Err(root.error("it has no host"))
        } else {
            Ok(())
        }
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
                earlier.map_or(Ok(()), |_| {
                    Err(element.error("the zone has a backbone already"))
                })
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
            _ => Err(
                "expected Full, Floyd, Dijkstra, DijkstraCache, Cluster, Vivaldi or None".into(),
            ),
        })?;
        let zone = self.add_zone(element, parent, routing)?;
        element
            .children()
            .try_for_each(|child| self.member(child, zone))
    }

    fn host(&mut self, element: Element<'a>, zone: u32) -> Result<()> {
        element.leaf("id speed core pstate speed_file availability_file state_file coordinates")?;
        self.single_host(element, zone).map(drop)
    }

    fn peer(&mut self, element: Element<'a>, zone: u32) -> Result<()> {
        element.leaf(
            "id speed bw_in bw_out lat coordinates speed_file availability_file state_file",
        )?;
        let rank = self.single_host(element, zone)?;
        let mut link = |attribute, suffix| {
            let bandwidth = element.get(attribute, units::positive_bandwidth)?;
            let name = format!("link_{}_{suffix}", element.text("id")?);
            self.add_link(
                element,
                &name,
                Link {
                    bandwidth,
                    latency: 0.0,
                    is_fatpipe: false,
                },
            )
        };
        let cable = Cable {
            up: link("bw_out", "UP")?,
            down: link("bw_in", "DOWN")?,
        };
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
        if let Routing::Star(Star {
            coordinates: Some(all),
            ..
        }) = &mut self.platform.zones[zone as usize].routing
        {
            let position = element.get("coordinates", |text| {
                let numbers = text
                    .split_whitespace()
                    .map(|it| it.parse().ok().filter(|it: &f64| it.is_finite()));
                let numbers = numbers
                    .collect::<Option<Vec<_>>>()
                    .and_then(|it| it.try_into().ok());
                numbers.ok_or_else(|| "expected three numbers: x, y and height".into())
            })?;
            all.resize(rank as usize, None);
            all.push(Some(position));
        }
        Ok(())
    }

    fn link(&mut self, element: Element<'a>) -> Result<Cable> {
        element
            .leaf("id bandwidth latency sharing_policy bandwidth_file latency_file state_file")?;
        let spec = CableSpec {
            sharing: element
                .optional("sharing_policy", Sharing::parse)?
                .unwrap_or(Sharing::Shared),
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
}

/// The speed of a core in the element's power state, and the number of cores.
pub fn processor(element: Element) -> Result<(f64, u32)> {
    let speeds = element.get("speed", |text| units::list(text, units::speed))?;
    let state = element.optional("pstate", units::whole)?.unwrap_or(0);
    let speed = speeds.get(state as usize).filter(|&&speed| speed > 0.0);
    let speed = speed
        .ok_or_else(|| element.error(format!("`speed` has no value above 0 for pstate {state}")))?;
    Ok((*speed, element.optional("core", units::count)?.unwrap_or(1)))
}
