//! Turns the frequent operations of hot blocks into host code.
//!
//! Going from one handler to the next costs more than most instructions do. So each stretch of operations
//! that have a [`Template`] starts with a counter, and is compiled once that runs out. Compiled blocks jump
//! straight to each other. On anything unusual, such as a TLB miss, host code departs to the operation's
//! ordinary handler with nothing done yet. The guest cannot tell, down to the undefined flags, and no
//! guest byte is copied into host code.

mod anchors;
mod arena;
mod arithmetic;
mod assembler;
mod bits;
mod borders;
mod call_stack;
mod control;
mod deferral;
mod departure;
mod detours;
mod emitter;
mod flags;
mod frame;
mod loops;
mod memory;
mod moves;
mod operands;
mod same;
mod shifts;
mod stack;
mod strings;
mod system;
mod template;
mod vectors;

pub(crate) use departure::Compiled;
pub(crate) use frame::{Context, Jumps};
pub(crate) use template::Template;

use crate::{
    Cpu,
    op::{Counter, Handlers, Header, Op, OpRef},
    trace::Draft,
};
use emitter::{Body, Emitter, Places, Setting};
use std::time::{Duration, Instant};

/// Compiling a block costs about as much as interpreting it this often.
pub(crate) const HOT: u64 = 24;
/// Entering and leaving host code costs about as much as interpreting this many operations.
const WORTHWHILE: usize = 6;

/// Whether a stretch that does not start its block is to be compiled.
pub(crate) fn is_worthwhile(stretch: &[Template]) -> bool {
    stretch.len() >= WORTHWHILE || stretch.iter().any(|template| template.branches())
}

/// The operation before the stretch that has these `templates` in the cache.
pub(crate) fn counter(hot: u64, templates: std::ops::Range<usize>) -> Op {
    let count = Handlers::same(|c, op| {
        if Counter::at(op).count_down() {
            return compile_and_run(c, op);
        }
        op.next().run(c)
    });
    Counter::op(count.plain, hot, templates)
}

#[inline(never)]
fn compile_and_run(c: &mut Cpu, counter: OpRef) {
    let start = Instant::now();
    c.compile(counter);
    // The stretch was interpreted for about as long: see `HOT`.
    c.warm_up_time += 2 * start.elapsed();
    counter.run(c)
}

impl Cpu {
    /// Sets how often a block is interpreted before it is compiled, for blocks decoded from now on.
    pub fn compile_after(&mut self, entries: u64) {
        self.hot = entries;
    }

    /// About the time that has gone into code because it was new to this CPU.
    pub fn warm_up_time(&self) -> Duration {
        self.warm_up_time
    }

    /// How much host code there is.
    pub fn compiled_bytes(&self) -> usize {
        self.blocks.compiled.arena.used()
    }

    /// The operations that `counter` counts for.
    fn stretch_after(&self, counter: OpRef) -> Vec<(OpRef, Template)> {
        let templates = &self.blocks.templates[Counter::at(counter).templates()];
        let ops = std::iter::successors(Some(counter.next()), |op| Some(op.next()));
        ops.zip(templates.iter().copied()).collect()
    }

    /// Starts a stretch of the block at `header`, if the trace is compact.
    fn draft(&self, header: Header) -> Option<Draft> {
        let block = header.block_id();
        self.tracer.draft(block, &self.blocks.code[block as usize])
    }

    /// Adds the host code that `make` gives for a stretch of the block at `header`, if there is room.
    fn emit(
        &mut self,
        header: Header,
        stretch: &[(OpRef, Template)],
        draft: Option<Draft>,
        make: impl FnOnce(Emitter) -> Body,
    ) -> Option<Places> {
        let traced = self.tracer.enabled;
        let page = self.blocks.slot_of(header)?;
        let compiled = &mut self.blocks.compiled;
        let frame = compiled.prepare(traced, header.first())?;
        let code = &self.blocks.code[header.block_id() as usize];
        let setting = Setting {
            user: code.user,
            traced,
            is_movable: header.is_movable(),
            page,
            frame,
        };
        let body = make(Emitter::new(
            setting,
            &compiled.arena,
            &mut compiled.departures,
            &mut compiled.tools,
            code,
            stretch,
            draft,
        ));
        compiled.arena.append_aside(&body.aside);
        compiled
            .arena
            .append(&body.bytes, compiled.departures.len());
        if let Some(draft) = body.draft {
            self.tracer.add_stretch(draft, code);
        }
        Some(body.places)
    }

    /// If it cannot be compiled, the stretch just stays as it is.
    #[inline(never)]
    fn compile(&mut self, counter: OpRef) {
        if !self.model.runs_on_this_host() || self.tracer.has_values {
            return;
        }
        let header = counter.header();
        let starts = (counter == header.first()).then_some(header);
        let stretch = self.stretch_after(counter);
        let draft = self.draft(header);
        let Some(places) = self.emit(header, &stretch, draft, |emitter| emitter.body(starts))
        else {
            return;
        };
        Counter::at(counter).lead_to(places.start, departure::run_compiled);
        if let Some(entry) = places.entry {
            header.set_entry(entry);
            let page = self.blocks.slot_of(header).expect("it was compiled");
            let compiled = &mut self.blocks.compiled;
            if let Some(place) = places.loop_test {
                compiled.loop_tests.insert(header.block_id(), place);
            }
            if self.blocks.armed.contains(&header) {
                compiled.arm(header, page, true);
            }
        }
    }
}
