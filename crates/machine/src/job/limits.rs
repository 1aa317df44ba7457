//! The resource limits that the command inherits.

use super::Item;
use rustix::process::{Resource, Rlimit, getrlimit};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt};
use tracefan_guest_images::protocol::item;

const RESOURCES: [Resource; 16] = [
    Resource::Cpu,
    Resource::Fsize,
    Resource::Data,
    Resource::Stack,
    Resource::Core,
    Resource::Rss,
    Resource::Nproc,
    Resource::Nofile,
    Resource::Memlock,
    Resource::As,
    Resource::Locks,
    Resource::Sigpending,
    Resource::Msgqueue,
    Resource::Nice,
    Resource::Rtprio,
    Resource::Rttime,
];

/// By default there are none, and the guest's kernel decides.
#[derive(Clone, Debug, Default)]
pub struct Limits(Vec<(Resource, Rlimit)>);

impl Limits {
    /// Call it before [`crate::Peripherals::open`], whose file server lifts the limit on descriptors.
    pub fn of_this_process() -> Self {
        Self(RESOURCES.map(|it| (it, getrlimit(it))).into())
    }

    pub(super) fn items(&self) -> impl Iterator<Item = Item> {
        self.0.iter().map(|(resource, limit)| {
            let values = [limit.current, limit.maximum];
            let values = values.map(|value| value.unwrap_or(u64::MAX).to_le_bytes());
            Item {
                mode: *resource as u32,
                ..Item::new(item::LIMIT, "", OsStr::from_bytes(values.as_flattened()))
            }
        })
    }
}
