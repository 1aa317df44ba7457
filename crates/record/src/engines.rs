//! Which engine runs user mode.

use crate::{DirtyTracking, EngineChoice, Error, Notice, host, native::Native};
use std::sync::Arc;
use tracefan_cpu::{Cpu, Dialect, Layout, Model, Ram, host_behaviour};
use tracefan_kvm::Kvm;
use tracefan_native::{Backend, Capabilities};
use tracefan_process::Cores;
use tracefan_store::Engine;

/// A native engine that this host can run.
pub struct Offer {
    /// `None` for the engine that uses host processes.
    kvm: Option<Kvm>,
    model: Model,
    pub capabilities: Capabilities,
}

/// What the host says to each native engine.
pub struct Offers {
    pub kvm: Result<Offer, tracefan_native::Error>,
    pub process: Result<Offer, tracefan_native::Error>,
}

impl Offer {
    fn kvm(model: Model) -> Result<Self, tracefan_native::Error> {
        let (kvm, capabilities) = Kvm::probe(&host::kvm_device(), model)?;
        Ok(Self {
            kvm: Some(kvm),
            model,
            capabilities,
        })
    }

    fn process(model: Model, layout: Layout) -> Result<Self, tracefan_native::Error> {
        Ok(Self {
            kvm: None,
            model,
            capabilities: tracefan_process::probe(model, layout)?,
        })
    }

    pub fn engine(&self) -> Engine {
        self.kvm.as_ref().map_or(Engine::Process, |_| Engine::Kvm)
    }

    /// What a page fault of the guest costs, which is the commonest reason for a crossing. Without execute-only pages
    /// more is interpreted, and that counts as a half more.
    fn price(&self) -> std::time::Duration {
        let it = &self.capabilities;
        (it.crossing_time + it.first_touch_time) * if it.has_execute_only_pages { 2 } else { 3 }
    }

    fn start(
        &self,
        ram: Arc<Ram>,
        cores: Arc<Cores>,
    ) -> Result<Box<dyn Backend>, tracefan_native::Error> {
        match &self.kvm {
            Some(kvm) => kvm.start(ram, &self.capabilities),
            None => tracefan_process::start(ram, self.model, cores),
        }
    }
}

impl Offers {
    pub fn probe(model: Model, layout: Layout) -> Self {
        Self {
            process: Offer::process(model, layout),
            kvm: Offer::kvm(model),
        }
    }

    /// That of the faster engine, or else the interpreter.
    pub fn best(&self) -> Engine {
        let usable = [&self.process, &self.kvm].into_iter().flatten();
        usable
            .min_by_key(|it| it.price())
            .map_or(Engine::Interpreter, Offer::engine)
    }

    /// The faster engine, and KVM too if that is the slower.
    fn rank(self, notify: &mut dyn FnMut(Notice)) -> Option<(Offer, Option<Offer>)> {
        match (self.best(), self.process, self.kvm) {
            (Engine::Process, process, kvm) => Some((process.ok()?, kvm.ok())),
            (_, Ok(_), kvm) => Some((kvm.ok()?, None)),
            (_, Err(process), Ok(kvm)) => {
                notify(Notice::NoProcesses(process));
                Some((kvm, None))
            }
            (_, Err(process), Err(kvm)) => {
                notify(Notice::NoNativeEngine { process, kvm });
                None
            }
        }
    }
}

/// The engines of a recording.
pub(crate) struct Engines {
    usual: Offer,
    /// Takes over while an address space needs more mappings than the host allows a process.
    roomy: Option<Offer>,
    is_roomy: bool,
    has_told: bool,
    dialect: Dialect,
    tracking: DirtyTracking,
    cores: Arc<Cores>,
}

impl Engines {
    /// `None` for the interpreter.
    pub fn choose(
        choice: EngineChoice,
        (model, layout): (Model, Layout),
        tracking: DirtyTracking,
        cores: Arc<Cores>,
        notify: &mut dyn FnMut(Notice),
    ) -> Result<Option<Self>, Error> {
        let offers = match choice {
            EngineChoice::Interpreter => None,
            EngineChoice::Kvm => Some((Offer::kvm(model)?, None)),
            EngineChoice::Process => Some((Offer::process(model, layout)?, None)),
            EngineChoice::Auto => Offers::probe(model, layout).rank(notify),
        };
        Ok(offers.map(|(usual, roomy)| Self {
            usual,
            roomy,
            is_roomy: false,
            has_told: false,
            dialect: host_behaviour().dialect.clone(),
            tracking,
            cores,
        }))
    }

    pub fn usual(&self) -> Engine {
        self.usual.engine()
    }

    pub fn start(&self, cpu: &mut Cpu) -> Result<Native, Error> {
        let roomy = self.roomy.as_ref().filter(|_| self.is_roomy);
        let offer = roomy.unwrap_or(&self.usual);
        let backend = offer.start(cpu.ram().clone(), self.cores.clone())?;
        let costs = &offer.capabilities;
        let engine =
            tracefan_native::Engine::new(cpu, &self.dialect, backend, costs, self.tracking);
        Ok(Native::new(engine, costs))
    }

    /// Replaces `native` if the other engine suits the guest better now. Call it right after a checkpoint, when all
    /// that an engine knows has been taken from it.
    pub fn review(&mut self, native: &mut Native, cpu: &mut Cpu, notify: &mut dyn FnMut(Notice)) {
        let outgrown_by = native.outgrown_by;
        if self.roomy.is_some() && outgrown_by.is_some() != self.is_roomy {
            self.is_roomy = !self.is_roomy;
            match self.start(cpu) {
                Ok(other) => {
                    *native = other;
                    native.outgrown_by = outgrown_by;
                }
                // The one that runs loses only speed.
                Err(_) => self.roomy = None,
            }
        }
        if outgrown_by.is_some() && !std::mem::replace(&mut self.has_told, true) {
            let moves_to_kvm = self.roomy.is_some();
            notify(Notice::TooManyMappings { moves_to_kvm });
        }
    }
}
