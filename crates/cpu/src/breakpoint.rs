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
    /// The step count at which it was last reported.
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

    /// Lets the breakpoint pass unless the general registers hold `gpr`, and the `words` in RAM their values.
    pub fn narrow_breakpoint(&mut self, gpr: [u64; 16], words: &[(Physical, u64)]) {
        let in_ram = |&(address, value): &(Physical, u64)| {
            self.read_physical(address, &mut [0; 8])
                .then(|| [self.context.ram + address.0, value])
        };
        let words: Vec<_> = words.iter().filter_map(in_ram).collect();
        let bounds = [words.as_ptr_range().start, words.as_ptr_range().end]
            .map(|end| end.expose_provenance());
        self.breakpoint = Breakpoint {
            is_narrow: true,
            gpr,
            words,
            bounds,
            ..self.breakpoint
        };
    }

    /// Whether the CPU is to stop here, which it does once.
    #[inline]
    pub(crate) fn reports_breakpoint(&mut self) -> bool {
        let Breakpoint {
            rip,
            is_narrow,
            ref gpr,
            ref words,
            reported,
            ..
        } = self.breakpoint;
        let holds = |&[host, value]: &[u64; 2]| {
            self.mmu.ram.read_u64(Physical(host - self.context.ram)) == value
        };
        let stops = rip == Some(self.rip())
            && (!is_narrow || gpr.iter().eq(self.gpr()) && words.iter().all(holds))
            && reported != Some(self.steps())
            && self.answer.is_none();
        if stops {
            self.breakpoint.reported = Some(self.steps());
        }
        stops
    }

    /// Call it whenever the code page of `key` starts to run unchecked, or gets another block.
    pub(crate) fn arm_breakpoint_in(&mut self, key: Key) {
        if let Some(rip) = self
            .breakpoint
            .rip
            .filter(|rip| rip.page() == self.rip().page())
            && let Some((header, _)) = self.blocks.find(key.at(rip.offset()))
        {
            self.blocks.arm(header);
        }
    }
}
