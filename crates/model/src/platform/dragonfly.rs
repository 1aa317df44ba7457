//! Minimal routing on a dragonfly: groups of chassis of blades, each blade a router with hosts.
//!
//! Three kinds of cable join routers, each as a full mesh: the blades of a chassis, the same blade
//! in all chassis of a group, and the groups. Blade g of a group's first chassis leads to group g.

use super::{fabric::Topology, units};

#[derive(Debug)]
pub struct Dragonfly {
    groups: Mesh,
    chassis: Mesh,
    blades: Mesh,
    hosts_per_blade: usize,
}

/// Members that each have a cable to every other.
#[derive(Clone, Copy, Debug)]
struct Mesh {
    members: usize,
    width: usize,
}

#[derive(Clone, Copy, PartialEq)]
struct Router {
    group: usize,
    chassis: usize,
    blade: usize,
}

impl Mesh {
    fn parse(text: &str) -> Result<Self, String> {
        match units::list(text, units::count)?[..] {
            [members, width] => Ok(Self {
                members: members as usize,
                width: width as usize,
            }),
            _ => Err(FORM.into()),
        }
    }

    fn cables(self) -> usize {
        self.members * (self.members - 1) / 2
    }

    /// The cable between two members. It runs upwards from the lower one.
    fn hop(first_cable: usize, from: usize, to: usize) -> (usize, bool) {
        let high = from.max(to);
        (
            first_cable + high * (high - 1) / 2 + from.min(to),
            from < to,
        )
    }

    /// The members at the ends of a cable, the lower first.
    fn ends(cable: usize) -> [usize; 2] {
        let high = (8 * cable + 1).isqrt().div_ceil(2);
        [cable - high * (high - 1) / 2, high]
    }
}

const FORM: &str = "expected `groups,links;chassis,links;blades,links;hosts`, like 3,4;4,3;5,1;2";

impl Dragonfly {
    pub fn parse(text: &str) -> Result<Self, String> {
        let [groups, chassis, blades, hosts] = text.split(';').collect::<Vec<_>>()[..] else {
            return Err(FORM.into());
        };
        let dragonfly = Self {
            groups: Mesh::parse(groups)?,
            chassis: Mesh::parse(chassis)?,
            blades: Mesh::parse(blades)?,
            hosts_per_blade: units::count(hosts)? as usize,
        };
        if dragonfly.groups.members > dragonfly.blades.members {
            return Err("a chassis needs a blade for each group, to hold the cable to it".into());
        }
        Ok(dragonfly)
    }

    fn routers(&self) -> usize {
        let chassis = self.groups.members.saturating_mul(self.chassis.members);
        chassis.saturating_mul(self.blades.members)
    }

    // The cables of the hosts come first, and then those of each kind of mesh.
    fn first_between_chassis(&self) -> usize {
        self.hosts() + self.groups.members * self.chassis.members * self.blades.cables()
    }

    fn first_between_groups(&self) -> usize {
        self.first_between_chassis()
            + self.groups.members * self.blades.members * self.chassis.cables()
    }

    fn router_of(&self, host: usize) -> Router {
        let router = host / self.hosts_per_blade;
        let chassis = router / self.blades.members;
        Router {
            group: chassis / self.chassis.members,
            chassis: chassis % self.chassis.members,
            blade: router % self.blades.members,
        }
    }

    fn node(&self, group: usize, chassis: usize, blade: usize) -> usize {
        self.hosts() + (group * self.chassis.members + chassis) * self.blades.members + blade
    }

    fn hop_to_blade(&self, at: Router, blade: usize) -> (usize, bool) {
        let mesh = at.group * self.chassis.members + at.chassis;
        Mesh::hop(self.hosts() + mesh * self.blades.cables(), at.blade, blade)
    }

    fn hop_to_chassis(&self, at: Router, chassis: usize) -> (usize, bool) {
        let mesh = at.group * self.blades.members + at.blade;
        let first = self.first_between_chassis() + mesh * self.chassis.cables();
        Mesh::hop(first, at.chassis, chassis)
    }
}

impl Topology for Dragonfly {
    fn hosts(&self) -> usize {
        self.routers().saturating_mul(self.hosts_per_blade)
    }

    fn nodes(&self) -> usize {
        self.hosts() + self.routers()
    }

    fn cables(&self) -> usize {
        self.first_between_groups() + self.groups.cables()
    }

    fn ends(&self, cable: usize) -> [usize; 2] {
        if let Some(offset) = cable.checked_sub(self.first_between_groups()) {
            let [low, high] = Mesh::ends(offset);
            [self.node(low, 0, high), self.node(high, 0, low)]
        } else if let Some(offset) = cable.checked_sub(self.first_between_chassis()) {
            let mesh = offset / self.chassis.cables();
            let group = mesh / self.blades.members;
            Mesh::ends(offset % self.chassis.cables())
                .map(|chassis| self.node(group, chassis, mesh % self.blades.members))
        } else if let Some(offset) = cable.checked_sub(self.hosts()) {
            let mesh = offset / self.blades.cables();
            let group = mesh / self.chassis.members;
            Mesh::ends(offset % self.blades.cables())
                .map(|blade| self.node(group, mesh % self.chassis.members, blade))
        } else {
            [cable, self.hosts() + cable / self.hosts_per_blade]
        }
    }

    fn width(&self, cable: usize) -> usize {
        if cable >= self.first_between_groups() {
            self.groups.width
        } else if cable >= self.first_between_chassis() {
            self.chassis.width
        } else if cable >= self.hosts() {
            self.blades.width
        } else {
            1
        }
    }

    fn hops(&self, [source, destination]: [usize; 2]) -> Vec<(usize, bool)> {
        let goal = self.router_of(destination);
        let mut at = self.router_of(source);
        let mut hops = vec![(source, true)];
        if at.group != goal.group {
            if at.blade != goal.group {
                hops.push(self.hop_to_blade(at, goal.group));
                at.blade = goal.group;
            }
            if at.chassis != 0 {
                hops.push(self.hop_to_chassis(at, 0));
            }
            hops.push(Mesh::hop(self.first_between_groups(), at.group, goal.group));
            at = Router {
                group: goal.group,
                chassis: 0,
                blade: at.group,
            };
        }
        if at.blade != goal.blade {
            hops.push(self.hop_to_blade(at, goal.blade));
            at.blade = goal.blade;
            // SimGrid goes on from the first chassis, whichever one the hop was in.
            at.chassis = 0;
        }
        if at.chassis != goal.chassis {
            hops.push(self.hop_to_chassis(at, goal.chassis));
        }
        hops.push((destination, false));
        hops
    }
}
