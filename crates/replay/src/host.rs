//! What the host has room for.

use std::{collections::HashSet, fs};

/// What a consumer needs beside the guest's pages: decoded blocks, the log and the trace's buffers.
pub const CONSUMER_BYTES: u64 = 128 << 20;

pub(crate) fn available_bytes() -> u64 {
    let info = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let kibibytes = info.lines().find_map(|line| {
        line.strip_prefix("MemAvailable:")?
            .split_whitespace()
            .next()?
            .parse::<u64>()
            .ok()
    });
    kibibytes.map_or(u64::MAX, |kibibytes| kibibytes << 10)
}

/// One job for each physical core that this process may use, as far as memory allows. Two consumers on one
/// core would share its branch predictor, which is what an interpreter lives on.
pub fn default_jobs() -> usize {
    let allowed = std::thread::available_parallelism().map_or(1, usize::from);
    let cpus = fs::read_dir("/sys/devices/system/cpu")
        .into_iter()
        .flatten()
        .flatten();
    let cores: HashSet<_> = cpus
        .flat_map(|cpu| fs::read(cpu.path().join("topology/thread_siblings_list")))
        .collect();
    let physical = if cores.is_empty() {
        allowed
    } else {
        cores.len()
    };
    allowed
        .min(physical)
        .min((available_bytes() / (2 * CONSUMER_BYTES)) as usize)
        .max(1)
}

/// Lets every other thread run before the calling one.
pub(crate) fn yield_to_others() {
    // SAFETY: no pointers. On Linux this changes the calling thread alone, and a failure changes nothing.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 19) };
}
