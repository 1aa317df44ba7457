//! Runs a guest's user mode natively, on a stock KVM.
//!
//! KVM gets the private page tables in a memory slot of their own, with a few supervisor pages. This crate knows
//! no policy, no device and no recording. It is internal to tracefan and promises no stable interface.
//!
//! Some cloud machines have a KVM that is built on page tables, without the CPU's virtualisation. It:
//!
//! - emulates ring 0, at a microsecond for each instruction;
//! - runs `syscall` even where the guest has it switched off;
//! - moves RIP past an `int3` whose exception it has not delivered yet, and does not report that exception;
//! - cannot trap `cpuid`, and ignores protection keys;
//! - traps `rdtsc` only if the host's thread has it switched off too;
//! - does not notice when the host changes a present entry of the private tables.
//!
//! Because of the last, a few instructions in the guest's ring 0 rewrite each changed entry, and a private table is never
//! reused before its memory slot is reset.

mod alarm;
mod backend;
mod patches;
mod supervisor;
mod vcpu;

use backend::Machine;
use std::{
    path::{Path, PathBuf},
    sync::Arc,
};
use tracefan_cpu::{Layout, Model, Ram};
use tracefan_native::{Backend, Bench, Capabilities, Error};

/// A KVM that can run user mode exactly.
#[derive(Clone, Debug)]
pub struct Kvm {
    device: PathBuf,
    model: Model,
    /// Some hosts trap `rdtsc` in a guest only while the thread that runs it has it switched off too.
    thread_traps_rdtsc: bool,
    /// Its guests have protection keys that work.
    has_keys: bool,
}

impl Kvm {
    /// Fails, with the cause, unless the KVM at `device` is one.
    pub fn probe(device: &Path, model: Model) -> Result<(Self, Capabilities), Error> {
        // A host may offer its guests no keys, or only pretend to.
        let with_keys = patches::host_has_keys().then(|| Self::probe_with(device, model, true));
        with_keys
            .and_then(Result::ok)
            .map_or_else(|| Self::probe_with(device, model, false), Ok)
    }

    fn probe_with(
        device: &Path,
        model: Model,
        has_keys: bool,
    ) -> Result<(Self, Capabilities), Error> {
        let mut kvm = Self {
            device: device.into(),
            model,
            thread_traps_rdtsc: false,
            has_keys,
        };
        let mut bench = kvm.bench()?;
        if !bench.traps_rdtsc()? {
            kvm.thread_traps_rdtsc = true;
            bench = kvm.bench()?;
        }
        let capabilities = bench.probe("KVM")?;
        kvm.has_keys = capabilities.has_execute_only_pages;
        Ok((kvm, capabilities))
    }

    fn bench(&self) -> Result<Bench, Error> {
        let layout = Layout::new(Bench::BYTES).expect("a valid size");
        let ram = Arc::new(Ram::new(layout).map_err(Error::call("mmap"))?);
        let backend = Machine::new(self, ram.clone(), None)?;
        Ok(Bench::new(Box::new(backend), &ram))
    }

    /// A back end on `ram`, to be used on the calling thread.
    pub fn start(
        &self,
        ram: Arc<Ram>,
        capabilities: &Capabilities,
    ) -> Result<Box<dyn Backend>, Error> {
        Ok(Box::new(Machine::new(self, ram, Some(capabilities))?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_never_falls_between_an_instruction_and_its_exception() {
        let (kvm, capabilities) = match Kvm::probe(Path::new("/dev/kvm"), Model::V2) {
            Err(error @ Error::Open { .. }) => return eprintln!("skipped: {error}"),
            probed => probed.unwrap(),
        };
        let torn = (kvm.bench().unwrap()).count_torn_stops(capabilities.crossing_time, 10_000);
        assert_eq!(torn.unwrap(), 0);
    }
}
