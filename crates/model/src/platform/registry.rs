//! Enters zones, hosts and links into the platform that is being read, and finds them by name.

use super::routing::{Point, PointId, Routing, Zone};
use super::{Cable, Host, HostId, Link, LinkId, MAX_HOSTS, MAX_LINKS};
use super::{
    element::Element,
    reader::{Hardware, Reader},
    star::Star,
};
use crate::error::Result;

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

impl Reader<'_> {
    pub fn add_zone(&mut self, element: Element, parent: u32, routing: Routing) -> Result<u32> {
        let outer = self.platform.zones.get(parent as usize);
        let depth = outer.map_or(0, |outer| outer.depth + 1);
        let point = self.platform.points.len() as u32;
        self.platform.zones.push(Zone {
            point,
            depth,
            members: 0,
            routing,
        });
        self.add_point(element, element.text("id")?, parent)?;
        self.platform.points[point as usize].is_zone = true;
        // The root zone is no member of itself.
        if depth == 0 {
            self.platform.zones[0].members -= 1;
        }
        Ok(self.platform.zones.len() as u32 - 1)
    }

    pub fn add_point(&mut self, element: Element, name: &str, zone: u32) -> Result<PointId> {
        let taken = |_| element.error(format!("another host, router or zone is named `{name}`"));
        let point = self.platform.point_names.insert(name).map_err(taken)?;
        let members = &mut self.platform.zones[zone as usize].members;
        self.platform.points.push(Point {
            zone,
            rank: *members,
            host: None,
            is_zone: false,
        });
        *members += 1;
        Ok(point)
    }

    /// Returns the host's rank in its zone.
    pub fn add_host(
        &mut self,
        element: Element,
        name: &str,
        zone: u32,
        hardware: Hardware,
    ) -> Result<u32> {
        debug_assert!(
            self.platform.hosts.len() < MAX_HOSTS,
            "hosts are counted before they are made"
        );
        let point = self.add_point(element, name, zone)?;
        self.platform.points[point as usize].host = Some(HostId(self.platform.hosts.len() as u32));
        self.platform.hosts.push(Host {
            speed: hardware.speed,
            cores: hardware.cores,
            memory_bytes: hardware.memory_bytes,
            point,
        });
        Ok(self.platform.points[point as usize].rank)
    }

    pub fn check_room_for_links(&self, element: Element, count: usize) -> Result<()> {
        if count.saturating_add(self.platform.links.len()) > MAX_LINKS {
            return Err(element.error(format!(
                "the platform has more links than the limit of {MAX_LINKS}"
            )));
        }
        Ok(())
    }

    pub fn add_link(&mut self, element: Element, name: &str, link: Link) -> Result<LinkId> {
        self.check_room_for_links(element, 1)?;
        self.platform.links.push(link);
        self.platform
            .link_names
            .insert(name)
            .map_err(|_| element.error(format!("another link is named `{name}`")))
    }

    pub fn add_cable(&mut self, element: Element, name: &str, spec: CableSpec) -> Result<Cable> {
        let CableSpec {
            bandwidth,
            latency,
            sharing,
        } = spec;
        let link = Link {
            bandwidth,
            latency,
            is_fatpipe: sharing == Sharing::Fatpipe,
        };
        if sharing != Sharing::SplitDuplex {
            return self.add_link(element, name, link).map(|link| Cable {
                up: link,
                down: link,
            });
        }
        let up = self.add_link(element, &format!("{name}_UP"), link)?;
        Ok(Cable {
            up,
            down: self.add_link(element, &format!("{name}_DOWN"), link)?,
        })
    }

    pub fn find_point(&self, name: &str) -> Result<PointId, String> {
        self.platform
            .point_names
            .find(name)
            .ok_or_else(|| "no host, router or zone has this name".into())
    }

    pub fn find_cable(&self, name: &str) -> Result<Cable, String> {
        let find = |name: &str| self.platform.link_names.find(name);
        let split = || {
            Some(Cable {
                up: find(&format!("{name}_UP"))?,
                down: find(&format!("{name}_DOWN"))?,
            })
        };
        let whole = find(name).map(|link| Cable {
            up: link,
            down: link,
        });
        whole
            .or_else(split)
            .ok_or_else(|| "no link has this name".into())
    }

    pub fn star(&mut self, element: Element, zone: u32) -> Result<&mut Star> {
        match &mut self.platform.zones[zone as usize].routing {
            Routing::Star(star) => Ok(star),
            _ => Err(element.error("it belongs in a zone whose routing is Cluster or Vivaldi")),
        }
    }
}
