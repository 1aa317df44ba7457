//! Reads the elements that generate many hosts: `<cluster>` and `<cabinet>`.

use super::dragonfly::Dragonfly;
use super::fabric::{Fabric, Topology};
use super::reader::{Reader, hardware};
use super::registry::{CableSpec, Sharing};
use super::routing::Routing;
use super::star::{Spoke, Star};
use super::{MAX_HOSTS, element::Element, fat_tree::FatTree, torus::Torus, units};
use crate::error::Result;
use std::ops::RangeInclusive;

/// Parses `0-3,7`.
fn radical(text: &str) -> Result<Vec<RangeInclusive<u64>>, String> {
    let number = |text: &str| {
        text.trim()
            .parse::<u64>()
            .map_err(|_| "write it like 0-3,7".to_string())
    };
    units::list(text, |range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let numbers = number(first)?..=number(last)?;
        if numbers.is_empty() {
            Err(format!("the range {range} runs backwards"))
        } else {
            Ok(numbers)
        }
    })
}

/// Refuses too many hosts before any is made.
pub fn check_host_count(root: Element) -> Result<()> {
    let mut count = 0u128;
    for element in root.node.descendants().map(|node| Element { node, ..root }) {
        count += match element.tag() {
            "host" | "peer" => 1,
            "cluster" | "cabinet" => element
                .get("radical", radical)?
                .iter()
                .map(|it| u128::from(it.end() - it.start()) + 1)
                .sum(),
            _ => 0,
        };
        if count > MAX_HOSTS as u128 {
            return Err(element.error(format!(
                "the platform has more hosts than the limit of {MAX_HOSTS}"
            )));
        }
    }
    Ok(())
}

fn private_cable(element: Element) -> Result<CableSpec> {
    let sharing = element
        .optional("sharing_policy", Sharing::parse)?
        .unwrap_or(Sharing::SplitDuplex);
    Ok(CableSpec {
        bandwidth: element.get("bw", units::positive_bandwidth)?,
        latency: element.get("lat", units::time)?,
        // SimGrid makes no fatpipes of a cluster's own links, whatever the file asks for.
        sharing: if sharing == Sharing::Fatpipe {
            Sharing::Shared
        } else {
            sharing
        },
    })
}

/// A link that the cluster has only if its bandwidth is given and is not 0.
fn optional_cable(
    element: Element,
    bandwidth: &str,
    latency: &str,
    sharing: Sharing,
) -> Result<Option<CableSpec>> {
    let delay = element.optional(latency, units::time)?.unwrap_or(0.0);
    match element
        .optional(bandwidth, units::bandwidth)?
        .filter(|&bandwidth| bandwidth > 0.0)
    {
        None if delay > 0.0 => Err(element.error(format!("`{latency}` needs `{bandwidth}`"))),
        given => Ok(given.map(|bandwidth| CableSpec {
            bandwidth,
            latency: delay,
            sharing,
        })),
    }
}

impl Reader<'_> {
    pub fn cluster(&mut self, element: Element, parent: u32) -> Result<()> {
        element.leaf(
            "id prefix suffix radical speed core bw lat sharing_policy bb_bw bb_lat bb_sharing_policy \
             limiter_link loopback_bw loopback_lat router_id topology topo_parameters",
        )?;
        let id = element.name_part("id")?;
        let zone = self.add_zone(element, parent, Routing::None)?;
        let numbers: Vec<_> = self
            .add_hosts(element, zone)?
            .into_iter()
            .map(|(number, _)| number)
            .collect();
        let router = format!(
            "{}{id}_router{}",
            element.text("prefix")?,
            element.text("suffix")?
        );
        self.add_point(
            element,
            element.optional("router_id", Ok)?.unwrap_or(&router),
            zone,
        )?;
        let name = element.optional("topology", |name| match &*name.to_uppercase() {
            name @ ("FLAT" | "TORUS" | "FAT_TREE" | "DRAGONFLY") => Ok(name.to_owned()),
            _ => Err("expected FLAT, TORUS, FAT_TREE or DRAGONFLY".into()),
        })?;
        let parameters = "topo_parameters";
        let topology: Option<Box<dyn Topology>> = match name.as_deref() {
            Some("TORUS") => Some(Box::new(element.get(parameters, Torus::parse)?)),
            Some("FAT_TREE") => Some(Box::new(element.get(parameters, FatTree::parse)?)),
            Some("DRAGONFLY") => Some(Box::new(element.get(parameters, Dragonfly::parse)?)),
            _ => None,
        };
        self.platform.zones[zone as usize].routing = match topology {
            Some(topology) => Routing::Fabric(self.fabric(element, &numbers, topology)?),
            None => Routing::Star(self.flat(element, &numbers)?),
        };
        Ok(())
    }

    pub fn cabinet(&mut self, element: Element, zone: u32) -> Result<()> {
        element.leaf("id prefix suffix radical speed bw lat")?;
        let spec = private_cable(element)?;
        let prefix = element.text("prefix")?;
        let suffix = element.text("suffix")?;
        for (number, rank) in self.add_hosts(element, zone)? {
            let cable = self.add_cable(element, &format!("link_{prefix}{number}{suffix}"), spec)?;
            self.star(element, zone)?.spoke(rank).cable = Some(cable);
        }
        Ok(())
    }

    /// Returns each host's number and rank.
    fn add_hosts(&mut self, element: Element, zone: u32) -> Result<Vec<(u64, u32)>> {
        let prefix = element.name_part("prefix")?;
        let suffix = element.name_part("suffix")?;
        let hardware = hardware(element)?;
        let add = |number| {
            Ok((
                number,
                self.add_host(
                    element,
                    &format!("{prefix}{number}{suffix}"),
                    zone,
                    hardware,
                )?,
            ))
        };
        element
            .get("radical", radical)?
            .into_iter()
            .flatten()
            .map(add)
            .collect()
    }

    fn flat(&mut self, element: Element, numbers: &[u64]) -> Result<Star> {
        let id = element.text("id")?;
        let private = private_cable(element)?;
        let limiter = optional_cable(element, "limiter_link", "", Sharing::Shared)?;
        let loopback = optional_cable(element, "loopback_bw", "loopback_lat", Sharing::Fatpipe)?;
        let sharing =
            element.optional("bb_sharing_policy", |text| match Sharing::parse(text)? {
                Sharing::SplitDuplex => Err("a backbone is SHARED or FATPIPE".into()),
                sharing => Ok(sharing),
            })?;
        let backbone = optional_cable(
            element,
            "bb_bw",
            "bb_lat",
            sharing.unwrap_or(Sharing::Shared),
        )?;
        let mut add = |spec: Option<CableSpec>, name: std::fmt::Arguments| {
            spec.map(|spec| self.add_cable(element, &name.to_string(), spec))
                .transpose()
        };
        let mut star = Star::default();
        star.backbone = add(backbone, format_args!("{id}_backbone"))?.map(|it| it.up);
        for (rank, number) in (0..).zip(numbers) {
            *star.spoke(rank) = Spoke {
                cable: add(Some(private), format_args!("{id}_link_{number}"))?,
                limiter: add(limiter, format_args!("{id}_link_{number}_limiter"))?.map(|it| it.up),
                loopback: add(loopback, format_args!("{id}_link_{number}_loopback"))?
                    .map(|it| it.up),
                gateway: None,
            };
        }
        Ok(star)
    }

    /// Makes the links of a topology.
    fn fabric(
        &mut self,
        element: Element,
        numbers: &[u64],
        topology: Box<dyn Topology>,
    ) -> Result<Fabric> {
        if topology.hosts() != numbers.len() {
            return Err(element.error(format!(
                "`topo_parameters` describes {} hosts, but `radical` names {}",
                topology.hosts(),
                numbers.len()
            )));
        }
        let id = element.text("id")?;
        let spec = private_cable(element)?;
        let links_per_cable = 1 + usize::from(spec.sharing == Sharing::SplitDuplex);
        self.check_room_for_links(element, topology.cables().saturating_mul(links_per_cable))?;
        let mut cables = Vec::new();
        for cable in 0..topology.cables() {
            let bandwidth = spec.bandwidth * topology.width(cable) as f64;
            let name = format!("{id}_cable_{cable}");
            cables.push(self.add_cable(element, &name, CableSpec { bandwidth, ..spec })?);
        }
        let mut loopbacks = Vec::new();
        if let Some(spec) =
            optional_cable(element, "loopback_bw", "loopback_lat", Sharing::Fatpipe)?
        {
            for number in numbers {
                let name = format!("{id}_link_{number}_loopback");
                loopbacks.push(self.add_cable(element, &name, spec)?.up);
            }
        }
        let mut limiters = Vec::new();
        if let Some(spec) = optional_cable(element, "limiter_link", "", Sharing::Shared)? {
            for node in 0..topology.nodes() {
                let name = match numbers.get(node) {
                    Some(number) => format!("{id}_link_{number}_limiter"),
                    None => format!("{id}_switch_{}_limiter", node - numbers.len()),
                };
                limiters.push(self.add_cable(element, &name, spec)?.up);
            }
        }
        Ok(Fabric {
            topology,
            cables,
            loopbacks,
            limiters,
        })
    }
}
