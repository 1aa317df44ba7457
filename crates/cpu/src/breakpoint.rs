//! The breakpoint, with which a consumer looks for a landmark.

use crate::{Cpu, Physical, Virtual, blocks::Key};

#[derive(Default)]
pub(crate) struct Breakpoint {
    rip: Option<Virtual>,
    /// Whether it stops the CPU only if the registers and the words are as below.
    pub is_narrow: bool,
    pub gpr: [u64; 16],
    /// Host addresses in RAM, each with its value.
    words: Vec<[u64; 2]>,
    /// Where host code finds the start and the end of `words`.
    pub bounds: [usize; 2],
    /// The step count at which it was last reported or passed.
    reported: Option<u64>,
}

impl Cpu {
    /// Stops with [`crate::Exit::Breakpoint`] whenever a block starts at `rip`, as it does after any taken branch.
    pub fn set_breakpoint(&mut self, rip: Option<Virtual>) {
        self.breakpoint = Breakpoint {
            rip,
            ..Breakpoint::default()
        };
        self.blocks.disarm();
        if rip.is_some() {
            self.recheck_user_blocks();
        }
    }

    /// Lets the breakpoint pass unless the general registers hold `gpr`, and the `witnesses` in RAM their values.
    pub fn narrow_breakpoint(&mut self, gpr: [u64; 16], witnesses: &[(Physical, u64)]) {
        let mut words = Vec::new();
        for &(address, value) in witnesses {
            // Reading it also makes the pager fetch its frame.
            let is_ram = self.read_physical(address, &mut [0; 8]);
            if is_ram {
                words.push([self.context.ram + address.0, value]);
            }
        }
        let range = words.as_ptr_range();
        self.breakpoint = Breakpoint {
            is_narrow: true,
            gpr,
            bounds: [
                range.start.expose_provenance(),
                range.end.expose_provenance(),
            ],
            words,
            ..self.breakpoint
        };
    }

    /// Keeps the breakpoint from stopping the CPU where it stands now.
    pub fn pass_breakpoint(&mut self) {
        self.breakpoint.reported = Some(self.steps());
    }

    /// Whether the CPU is to stop here, which it does once.
    #[inline]
    pub(crate) fn reports_breakpoint(&mut self) -> bool {
        let breakpoint = &self.breakpoint;
        let stops = breakpoint.rip == Some(self.rip())
            && (!breakpoint.is_narrow || self.has_awaited_state())
            && breakpoint.reported != Some(self.steps())
            && self.answer.is_none();
        if stops {
            self.pass_breakpoint();
        }
        stops
    }

    fn has_awaited_state(&self) -> bool {
        let holds = |&[host, value]: &[u64; 2]| {
            self.mmu.ram.read_u64(Physical(host - self.context.ram)) == value
        };
        self.breakpoint.gpr == *self.gpr() && self.breakpoint.words.iter().all(holds)
    }

    /// Call it whenever the code page of `key` starts to run unchecked, or gets another block.
    pub(crate) fn arm_breakpoint_in(&mut self, key: Key) {
        if let Some(rip) = self.breakpoint.rip
            && rip.page() == self.rip().page()
            && let Some((header, _)) = self.blocks.find(key.at(rip.offset()))
        {
            self.blocks.arm(header);
        }
    }
}
