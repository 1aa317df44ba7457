//! The resource limits that the command inherits.

use super::Item;
use nix::sys::resource::{Resource, getrlimit};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt};
use tracefan_guest_images::protocol::item;

const RESOURCES: [Resource; 16] = [
    Resource::RLIMIT_CPU,
    Resource::RLIMIT_FSIZE,
    Resource::RLIMIT_DATA,
    Resource::RLIMIT_STACK,
    Resource::RLIMIT_CORE,
    Resource::RLIMIT_RSS,
    Resource::RLIMIT_NPROC,
    Resource::RLIMIT_NOFILE,
    Resource::RLIMIT_MEMLOCK,
    Resource::RLIMIT_AS,
    Resource::RLIMIT_LOCKS,
    Resource::RLIMIT_SIGPENDING,
    Resource::RLIMIT_MSGQUEUE,
    Resource::RLIMIT_NICE,
    Resource::RLIMIT_RTPRIO,
    Resource::RLIMIT_RTTIME,
];

/// By default there are none, and the guest's kernel decides.
#[derive(Clone, Debug, Default)]
pub struct Limits(Vec<(Resource, (u64, u64))>);

impl Limits {
    /// Call it before [`crate::Peripherals::open`], whose file server lifts the limit on descriptors.
    pub fn of_this_process() -> Self {
        let limit = |resource| Some((resource, getrlimit(resource).ok()?));
        Self(RESOURCES.into_iter().filter_map(limit).collect())
    }

    pub(super) fn items(&self) -> impl Iterator<Item = Item> {
        self.0.iter().map(|(resource, (current, maximum))| {
            let values = [current.to_le_bytes(), maximum.to_le_bytes()];
            Item {
                mode: *resource as u32,
                ..Item::new(item::LIMIT, "", OsStr::from_bytes(values.as_flattened()))
            }
        })
    }
}
