//! Turns the frequent integer operations of hot blocks into host code.
//!
//! Going from one handler to the next costs more than most instructions do. So each stretch of operations
//! that have a [`Template`] becomes one handler. It keeps the guest's state where the other handlers do,
//! and on anything unusual, such as a TLB miss, jumps to the operation's ordinary handler with nothing
//! done yet. The guest cannot tell, down to the undefined flags, and no guest byte is ever executed.

mod arena;
mod arithmetic;
mod assembler;
mod control;
mod emitter;
mod template;

pub(crate) use arena::Arena;
pub(crate) use template::Template;

use crate::{
    Cpu,
    op::{Handlers, OpRef},
};
use emitter::Emitter;

/// Compiling a block costs about as much as interpreting it this often.
pub(crate) const HOT: u64 = 40;

/// Counts a block's entries down in `disp`. The first stretch of host code takes its place.
pub(crate) fn count_entry() -> Handlers {
    Handlers::same(|c, op| {
        if op.disp.replace(op.disp.get().wrapping_sub(1)) == 0 {
            return compile_and_run(c, op);
        }
        op.next().run(c)
    })
}

#[inline(never)]
fn compile_and_run(c: &mut Cpu, counter: OpRef) {
    c.compile(counter);
    counter.run(c)
}

impl Cpu {
    /// Sets how often a block is interpreted before it is compiled, for blocks decoded from now on.
    pub fn compile_after(&mut self, entries: u64) {
        self.hot = entries;
    }

    /// How much host code there is.
    pub fn compiled_bytes(&self) -> usize {
        self.blocks.arena.used
    }

    #[inline(never)]
    fn compile(&mut self, counter: OpRef) {
        let id = counter.header().block_id() as usize;
        let mut rest = self.blocks.templates_after(counter);
        let mut stretches = Vec::new();
        while !rest.is_empty() {
            let len = rest.iter().take_while(|(_, template)| template.is_some()).count();
            let stretch: Vec<_> =
                rest.drain(..len).filter_map(|(op, template)| Some((op, template?))).collect();
            match stretch.first() {
                Some(&(first, _)) if first == counter.next() => stretches.push((counter, stretch)),
                Some(&(first, _)) => stretches.push((first, stretch)),
                None => drop(rest.remove(0)),
            }
        }
        let (user, traced) = (self.blocks.code[id].user, self.tracer.enabled);
        for (head, stretch) in stretches {
            let code = Emitter::new(user, traced, self.blocks.jump_cache_address()).stretch(&stretch);
            // Without room for host code, the block just stays as it is.
            if let Some(handler) = self.blocks.arena.install(&code) {
                head.handler.set(handler);
            }
        }
    }
}
