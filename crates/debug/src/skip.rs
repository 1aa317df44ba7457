//! Tells from an interval's sets of frames and its checkpoints, without a replay, that no trigger can fire in it.

use crate::guest::is_kernel_address;
use tracefan_arch::{Frame, Physical};
use tracefan_guest::{Memory, Snapshot, page_parts};
use tracefan_replay::{Error, Interval, Recording, Triggers, Watch, Watchpoint};
use tracefan_store::UsedFrames;

struct Evidence<'a> {
    start: &'a dyn Memory,
    end: &'a dyn Memory,
    used: UsedFrames,
}

/// What the interval may have done with an address.
enum Use {
    None,
    /// It has the same frame at both ends, and that was touched.
    Touched(Physical),
    Unknown,
}

impl Evidence<'_> {
    fn use_of(&self, root: Option<Frame>, address: u64) -> Use {
        let path = |memory: &dyn Memory| match root {
            Some(root) if !is_kernel_address(address) => memory.path(root, address),
            _ => memory.path(memory.kernel_root(), address),
        };
        if root.is_none() && !is_kernel_address(address) {
            return Use::Unknown;
        }
        let is_touched = |place: Physical| self.used.touched.contains(place.frame());
        let before = path(self.start);
        match before.target {
            Some(target) if path(self.end).target == Some(target) => {
                if is_touched(target) {
                    Use::Touched(target)
                } else {
                    Use::None
                }
            }
            // A page can come and go only through its tables.
            None if !is_kernel_address(address) && !before.entries().any(is_touched) => Use::None,
            _ => Use::Unknown,
        }
    }

    /// With page-table isolation, user mode has a top-level table of its own in the next frame.
    fn may_have_run(&self, root: Option<Frame>) -> bool {
        root.is_none_or(|root| {
            self.used.touched.contains(root) || self.used.touched.contains(Frame(root.0 | 1))
        })
    }

    fn is_unchanged(&self, start: Physical, len: usize) -> bool {
        let [before, after] = [self.start, self.end].map(|memory| {
            let mut bytes = vec![0; len];
            memory.read_in_frame(start, &mut bytes).map(|()| bytes)
        });
        before.is_some() && before == after
    }

    fn may_fire(&self, watchpoint: &Watchpoint, skips_unchanged: bool) -> bool {
        page_parts(watchpoint.address, watchpoint.len).any(|(address, part)| {
            match self.use_of(watchpoint.root, address) {
                Use::None => false,
                Use::Touched(_) if watchpoint.watch != Watch::Write => true,
                Use::Touched(start) if !self.used.written.contains(start.frame()) => false,
                Use::Touched(start) => !(skips_unchanged && self.is_unchanged(start, part.len())),
                Use::Unknown => true,
            }
        })
    }
}

/// `root` is the only address space in which breakpoints in user mode and crossings count. With `skips_unchanged`,
/// watched bytes that are the same at both ends count as not written.
pub(crate) fn rules_out(
    recording: &Recording,
    interval: Interval,
    triggers: &Triggers,
    root: Option<Frame>,
    skips_unchanged: bool,
) -> Result<bool, Error> {
    let start = recording.checkpoint(interval)?;
    let end = recording.checkpoint(interval.next())?;
    let start = Snapshot::new(&start, recording.layout());
    let end = Snapshot::new(&end, recording.layout());
    let evidence = Evidence {
        start: &start,
        end: &end,
        used: recording.used_frames(interval)?,
    };
    let has_run = evidence.may_have_run(root);
    let may_break = |&address: &u64| {
        (has_run || is_kernel_address(address))
            && !matches!(evidence.use_of(root, address), Use::None)
    };
    let may_watch = |watchpoint| evidence.may_fire(watchpoint, skips_unchanged);
    let may_fire = triggers.crossings && has_run
        || triggers.breakpoints.iter().any(may_break)
        || triggers.watchpoints.iter().any(may_watch);
    // A page that cannot be read, as in a bundle, proves nothing.
    Ok(!may_fire && start.check().is_ok() && end.check().is_ok())
}
