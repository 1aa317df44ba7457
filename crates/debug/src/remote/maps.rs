//! The only file of the guest that gdb can open: the list of the process's areas.

use super::target::{Debuggee, copy_part, supports};
use gdbstub::target::ext::host_io::*;

/// It is made anew for each read, so one descriptor does for all.
const DESCRIPTOR: u32 = 3;

impl HostIo for Debuggee<'_> {
    supports! {
        support_open: HostIoOpenOps<'_, Self>,
        support_close: HostIoCloseOps<'_, Self>,
        support_pread: HostIoPreadOps<'_, Self>,
    }
}

impl HostIoOpen for Debuggee<'_> {
    fn open(
        &mut self,
        name: &[u8],
        _: HostIoOpenFlags,
        _: HostIoOpenMode,
    ) -> HostIoResult<u32, Self> {
        let is_maps = self.session.pid().is_some_and(|pid| {
            name.starts_with(format!("/proc/{pid}/").as_bytes()) && name.ends_with(b"/maps")
        });
        is_maps
            .then_some(DESCRIPTOR)
            .ok_or(HostIoError::Errno(HostIoErrno::ENOENT))
    }
}

impl HostIoClose for Debuggee<'_> {
    fn close(&mut self, _: u32) -> HostIoResult<(), Self> {
        Ok(())
    }
}

impl HostIoPread for Debuggee<'_> {
    fn pread(
        &mut self,
        _: u32,
        count: usize,
        offset: u64,
        into: &mut [u8],
    ) -> HostIoResult<usize, Self> {
        let threads = self.session.guest.threads(&self.session.cursor);
        let maps = threads.first().and_then(|thread| thread.maps());
        let maps = maps.ok_or(HostIoError::Errno(HostIoErrno::EFAULT))?;
        Ok(copy_part(maps.as_bytes(), offset, count, into))
    }
}
