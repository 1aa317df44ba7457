//! The CPU's fields, and access to its registers from outside.

use crate::{
    ARITHMETIC_FLAGS, Behaviour, Cpus, Exit, Fpu, Input, Model, Output, Pager, Ram, Refusal,
    Revision, State, Translations, UserState, Virtual, Waiting,
    answers::Lent,
    behaviour::Borrowed,
    breakpoint::Breakpoint,
    code::CodeCache,
    context::Context,
    decode::Translator,
    exit::{Exception, Fault, Outcome, Trap},
    flags::{self, CONTROL_FLAGS, Flags},
    fpu::Dialogue,
    mmu::Mmu,
    op::slot,
    probes::Probes,
    room::{self, write_fields},
    state::segment,
    stops::Counts,
    trace::Tracer,
};
use std::{collections::VecDeque, sync::Arc};

/// The running x86-64 CPU of a guest, in 64-bit mode, with the memory that it runs on.
///
/// The tables of its last three parts lie within it, so that host code reaches them from the register that points to
/// the context. They are used all over, so it is aligned to lie in huge pages.
#[repr(C, align(0x20_0000))]
pub struct Cpu {
    pub(crate) flags: Flags,
    /// The position of the running instruction in its block, from 1. Kept on the full path only.
    pub(crate) current: u8,
    pub(crate) context: Context,
    /// Valid outside blocks only.
    pub(crate) rip: u64,
    /// The step count at which RF is set.
    pub(crate) resume: u64,
    /// The data breakpoints that the running instruction has hit, as DR6 shows them.
    pub(crate) data_hits: u64,
    pub(crate) cpus: Cpus,

    pub(crate) model: Model,
    pub(crate) revision: Revision,
    pub(crate) borrowed: Borrowed,

    refusal: Option<Refusal>,
    pub(crate) trap: Option<Trap>,
    pub(crate) answer: Option<u64>,
    pub(crate) answers: Lent,
    pub(crate) dialogue: Dialogue,
    pub(crate) exits: VecDeque<Exit>,

    pub(crate) counts: Counts,
    pub(crate) breakpoint: Breakpoint,
    pub(crate) probes: Probes,
    pub(crate) translator: Translator,
    /// Room for the operands of string instructions.
    pub(crate) string_buffers: [Vec<u8>; 2],

    pub(crate) code: CodeCache,
    pub(crate) mmu: Mmu,
    pub(crate) tracer: Tracer,
}

impl Cpu {
    pub fn new(model: Model, ram: Arc<Ram>, pager: Box<dyn Pager>, state: &State) -> Box<Self> {
        let place = room::zeroed::<Self>();
        // SAFETY: the room is from the global allocator and holds zeros, and every field gets a value.
        let mut cpu = unsafe {
            write_fields!(place: Cpu {
                flags: Flags::default(),
                current: 0,
                context: Context::new(&ram),
                rip: 0,
                resume: u64::MAX,
                data_hits: 0,
                cpus: Cpus::default(),
                model: model,
                revision: Revision::default(),
                borrowed: Borrowed::of(&Behaviour::default()),
                refusal: None,
                trap: None,
                answer: None,
                answers: Lent::default(),
                dialogue: Dialogue::default(),
                exits: VecDeque::new(),
                counts: Counts::default(),
                breakpoint: Breakpoint::default(),
                probes: Probes::default(),
                translator: Translator::default(),
                string_buffers: Default::default(),
            } but code, mmu, tracer);
            CodeCache::make_at(&raw mut (*place).code);
            Mmu::make_at(&raw mut (*place).mmu, ram, pager);
            Tracer::make_at(&raw mut (*place).tracer);
            Box::from_raw(place)
        };
        cpu.set_state(state);
        cpu
    }

    /// `None` for a traced CPU, whose trace must not depend on what ran before.
    pub fn into_translations(mut self: Box<Self>) -> Option<Translations> {
        (!self.tracer.enabled).then(|| self.code.take_translations(&self.mmu.ram))
    }

    /// Takes over the code of a CPU with the same model and behaviour. Call it before this one first runs.
    pub fn adopt(&mut self, translations: Translations) {
        if !self.tracer.enabled {
            self.code.adopt(translations);
        }
    }

    /// Does what [`Self::set_state`] does, after another CPU has written to this one's memory.
    pub fn restart(&mut self, state: &State) {
        self.drain_trace(|_| {});
        self.clear_blocks();
        self.set_state(state);
    }

    /// Frees every block. The caller must hold no reference to one.
    pub(crate) fn clear_blocks(&mut self) {
        self.code.clear();
        self.tracer.forget_fragments();
    }

    /// Call it before the CPU first runs.
    pub fn set_behaviour(&mut self, behaviour: &Behaviour) {
        self.revision = behaviour.revision;
        self.borrowed = Borrowed::of(behaviour);
    }

    pub fn state(&self) -> State {
        let Waiting { user, system } = self.running_registers();
        State {
            user,
            system,
            cpus: self.cpus.clone(),
        }
    }

    /// Replaces the whole state, and drops any input or output that was under way.
    pub fn set_state(&mut self, state: &State) {
        self.set_user_state(&state.user);
        if state.user.rflags & flags::RF != 0 {
            self.resume_after(0);
        }
        self.forget_units();
        self.context.system = state.system.clone();
        self.cpus = state.cpus.clone();
        self.answer = None;
        self.dialogue = Dialogue::default();
        self.exits.clear();
        self.context.shadow = u64::MAX;
        self.flush_translations();
    }

    /// Without RF, which means nothing where no breakpoint can be set.
    pub fn user_state(&self) -> UserState {
        UserState {
            gpr: *self.gpr(),
            rip: self.rip,
            rflags: self.rflags(),
            fs_base: self.context.regs[slot::FS_BASE as usize],
            gs_base: self.context.regs[slot::GS_BASE as usize],
            fpu: self.context.fpu.clone(),
        }
    }

    pub fn set_user_state(&mut self, state: &UserState) {
        self.context.regs[..16].copy_from_slice(&state.gpr);
        self.rip = state.rip;
        self.resume = u64::MAX;
        self.set_rflags(state.rflags, u64::MAX);
        self.context.regs[slot::FS_BASE as usize] = state.fs_base;
        self.context.regs[slot::GS_BASE as usize] = state.gs_base;
        self.context.fpu = state.fpu.clone();
    }

    pub fn model(&self) -> Model {
        self.model
    }

    pub fn gpr(&self) -> &[u64; 16] {
        self.context
            .regs
            .first_chunk()
            .expect("the register file is longer")
    }

    pub fn rip(&self) -> Virtual {
        Virtual(self.rip)
    }

    #[inline]
    pub fn glimpse(&self) -> crate::Glimpse<'_> {
        crate::Glimpse {
            rip: self.rip(),
            gpr: self.gpr(),
            user_fpu: self.in_user_mode().then_some(&self.context.fpu),
        }
    }

    pub fn fpu(&self) -> &Fpu {
        &self.context.fpu
    }

    pub fn rflags(&self) -> u64 {
        self.flags.bits() | self.context.control_flags | flags::FIXED
    }

    /// With RF, as an interrupt saves them. Valid outside blocks only.
    pub(crate) fn stacked_rflags(&self) -> u64 {
        self.rflags() | if self.is_resuming() { flags::RF } else { 0 }
    }

    pub(crate) fn is_resuming(&self) -> bool {
        self.resume == self.steps()
    }

    /// Sets RF for the instruction that comes after `steps` more.
    pub(crate) fn resume_after(&mut self, steps: u8) {
        if self.revision > Revision::First {
            self.resume = self.steps() + u64::from(steps);
        }
    }

    pub fn set_arithmetic_flags(&mut self, bits: u64) {
        self.set_rflags(bits, ARITHMETIC_FLAGS);
    }

    /// Takes the flags in `mask` from `bits`.
    pub(crate) fn set_rflags(&mut self, bits: u64, mask: u64) {
        let bits = bits & mask | self.rflags() & !mask;
        self.flags = Flags::from_bits(bits);
        let starts_checking_alignment = bits & !self.context.control_flags & flags::AC != 0;
        self.context.control_flags = bits & CONTROL_FLAGS;
        if starts_checking_alignment {
            self.flush_translations();
        }
    }

    #[inline]
    pub fn in_user_mode(&self) -> bool {
        self.context.system.selectors[segment::CS] & 3 != 0
    }

    /// Whether user mode is running with nothing switched on that only the interpreter honours.
    pub fn in_plain_user_mode(&self) -> bool {
        self.in_user_mode()
            && self.is_settled()
            && self.context.control_flags & (flags::TF | flags::AC) == 0
            && !self.has_debug_breakpoints()
            && self.fpu_is_enabled()
    }

    /// The unit of landmarks. A step is an instruction, an exception, or the part of a repeated string
    /// instruction that lies in one page.
    pub fn steps(&self) -> u64 {
        self.context
            .horizon
            .wrapping_sub(self.context.budget as u64)
    }

    /// How many instructions have completed.
    pub fn instructions(&self) -> u64 {
        self.steps() - self.counts.extra_steps
    }

    /// Whether no input or output is under way, so that [`Self::state`] says all.
    pub fn is_settled(&self) -> bool {
        self.answer.is_none() && self.exits.is_empty()
    }

    pub fn interrupts_enabled(&self) -> bool {
        self.context.control_flags & flags::IF != 0
    }

    pub fn is_interruptible(&self) -> bool {
        self.interrupts_enabled() && self.is_settled() && self.context.shadow != self.steps()
    }

    /// Supplies the value for the last [`Exit::Input`].
    pub fn answer(&mut self, value: u64) {
        self.answer = Some(value);
    }

    /// Gets a value from outside: the instruction stops, and runs again once it is answered.
    pub(crate) fn input(&mut self, input: Input) -> Outcome<u64> {
        self.code.gates.attention = true;
        self.answer.ok_or_else(|| self.stop(Exit::Input(input)))
    }

    /// Says that user mode is about to show its flags, or to enter the kernel.
    pub(crate) fn announce(&mut self, input: Input) -> Outcome {
        if self.in_user_mode() {
            self.input(input)?;
        }
        Ok(())
    }

    pub(crate) fn output(&mut self, output: Output) {
        self.exit_afterwards(Exit::Output(output));
    }

    pub(crate) fn exit_afterwards(&mut self, exit: Exit) {
        self.code.gates.attention = true;
        self.exits.push_back(exit);
    }

    #[cold]
    pub(crate) fn stop(&mut self, exit: Exit) -> Fault {
        self.trap = Some(Trap::Exit(exit));
        Fault
    }

    #[cold]
    pub(crate) fn raise(&mut self, exception: Exception) -> Fault {
        self.trap = Some(Trap::Exception(exception));
        Fault
    }

    #[cold]
    pub(crate) fn unsupported(&mut self, what: &str) -> Fault {
        self.stop(Exit::Unsupported(what.to_owned()))
    }

    /// For what this CPU lacks and a process can ask for, which must not end the whole guest.
    #[cold]
    pub(crate) fn refuse(&mut self, what: &'static str, for_user: bool, error: u16) -> Fault {
        if !for_user || self.revision == Revision::First {
            return self.unsupported(what);
        }
        self.refusal = Some(Refusal { what });
        self.raise(Exception::Protection(error))
    }

    /// What was last refused since the last call.
    pub fn take_refusal(&mut self) -> Option<Refusal> {
        self.refusal.take()
    }

    /// Raises #GP(0) unless `allowed`.
    #[inline]
    pub(crate) fn require(&mut self, allowed: bool) -> Outcome {
        if allowed {
            Ok(())
        } else {
            Err(self.raise(Exception::Protection(0)))
        }
    }

    pub(crate) fn require_kernel(&mut self) -> Outcome {
        self.require(!self.in_user_mode())
    }
}
