//! Reads and writes. Each direction has its bandwidth, and both together get the larger of the two.

use super::activity::{Owner, Work};
use super::solver::{ConstraintId, VariableId};
use super::{ActivityId, Consumer, Engine};
use crate::platform::{Disk, DiskId, HostId};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub host: HostId,
    disk: DiskId,
    direction: Direction,
}

#[derive(Debug)]
pub struct Constraints {
    pub read: ConstraintId,
    pub write: ConstraintId,
    both: ConstraintId,
}

impl Engine {
    pub(super) fn add_disk(&mut self, disk: &Disk) {
        let larger = disk.read_bandwidth.max(disk.write_bandwidth);
        self.disks.push(Constraints {
            read: self.solver.add_constraint(disk.read_bandwidth, false),
            write: self.solver.add_constraint(disk.write_bandwidth, false),
            both: self.solver.add_constraint(larger, false),
        });
    }

    pub fn start_access(
        &mut self,
        tag: u64,
        disk: DiskId,
        direction: Direction,
        bytes: f64,
    ) -> ActivityId {
        let access = Access {
            host: self.platform.0.disks[disk.0 as usize].host,
            disk,
            direction,
        };
        self.start(Owner::Driver(tag), Work::Disk(access), bytes)
    }

    pub(super) fn enter_disk(&mut self, slot: usize, access: Access) -> VariableId {
        let disk = &self.disks[access.disk.0 as usize];
        let own = match access.direction {
            Direction::Read => disk.read,
            Direction::Write => disk.write,
        };
        let uses = [(disk.both, 1.0), (own, 1.0)].into_iter();
        self.solver
            .add(Consumer::Activity(slot), 1.0, f64::INFINITY, uses)
    }
}
