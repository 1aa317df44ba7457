//! x87, MMX, SSE and AVX.

use crate::{
    Cpu,
    insn::Decoded,
    op::Handlers,
    state::{CR0_EM, CR0_TS},
};
use serde::{Deserialize, Serialize};

/// The x87 and vector registers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fpu {}

impl Fpu {
    /// Names the first register that differs, with its value here and in `recorded`.
    pub fn first_difference(&self, _recorded: &Fpu) -> Option<String> {
        None
    }
}

impl Cpu {
    /// Held while the dispatcher runs.
    pub(crate) fn enter_float_environment(&mut self) -> impl Sized + use<> {}

    /// Whether the kernel has switched on all of the model's floating-point and vector state.
    pub(crate) fn fpu_is_enabled(&self) -> bool {
        self.system.cr0 & (CR0_EM | CR0_TS) == 0
    }
}

pub(crate) fn select(_decoded: &mut Decoded) -> Option<Handlers> {
    None
}
