//! Turns the frequent operations of hot blocks into host code.
//!
//! Going from one handler to the next costs more than most instructions do. So each fragment of operations
//! that have a [`Template`] starts with a counter, and is compiled once that runs out. Compiled blocks jump
//! straight to each other. On anything unusual, host code takes a *side exit* to the operation's ordinary handler
//! with nothing done yet. The guest cannot tell, down to the undefined flags, and no guest byte is copied into host code.
//!
//! `host` has the code's memory and conventions, `template` says what is compiled, `emit` makes the code, and `run`,
//! `refill` and `bypass` run it. Each uses only those before it.

mod bypass;
mod emit;
mod host;
mod refill;
mod run;
mod template;

pub(crate) use emit::Tools;
pub(crate) use host::{HostCode, Image};
pub(crate) use template::Template;

use crate::{
    Cpu,
    op::{Counter, Handlers, Header, Op, OpRef, run_next},
    trace::Draft,
};
use emit::{Body, Emitter, Fragment, Places, Setting};
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};

/// Compiling a block costs about as much as interpreting it this often.
pub(crate) const HOT: u64 = 24;
/// Entering and leaving host code costs about as much as interpreting this many operations.
const WORTHWHILE: usize = 6;

/// Whether a fragment that does not start its block is to be compiled.
pub(crate) fn is_worthwhile(fragment: &[Template]) -> bool {
    let links = |&template: &Template| template.branches() && template != Template::Transfer;
    fragment.len() >= WORTHWHILE || fragment.iter().any(links)
}

/// The operation before the fragment that has these `templates` in the cache.
pub(crate) fn counter(hot: u64, templates: std::ops::Range<usize>) -> Op {
    let count = Handlers::same(|c, op| {
        if Counter::at(op).count_down() {
            return compile_and_run(c, op);
        }
        // SAFETY: a counter comes before its fragment.
        unsafe { run_next(c, op) }
    });
    Counter::op(count.plain, hot, templates)
}

#[inline(never)]
fn compile_and_run(c: &mut Cpu, counter: OpRef) {
    let start = Instant::now();
    let header = counter.header();
    let is_replaced = c.may_compile() && counter == header.first() && c.extend_block(header);
    if !is_replaced {
        c.compile(counter);
    }
    // The fragment was interpreted for about as long: see `HOT`.
    c.translator.warm_up_time += 2 * start.elapsed();
    counter.run(c)
}

/// Where the host code of a fragment lies.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Place {
    /// Its far entry, if it starts its block.
    entry: Option<u32>,
    /// That of its first operation.
    start: u32,
}

/// Makes the fragment after `counter` run as the host code at `place`.
pub(crate) fn lead_to(counter: OpRef, place: Place) {
    Counter::at(counter).lead_to(place.start as usize, run::run_compiled);
    if let Some(entry) = place.entry {
        counter.header().set_entry(entry as usize);
    }
}

/// The reverse of [`lead_to`].
pub(crate) fn place_of(counter: OpRef) -> Place {
    let entry = counter
        .header()
        .entry()
        .filter(|_| counter == counter.header().first());
    Place {
        entry: entry.map(|entry| entry as u32),
        start: Counter::at(counter).host_code() as u32,
    }
}

impl Cpu {
    /// Sets how often a block is interpreted before it is compiled, for blocks decoded from now on.
    pub fn compile_after(&mut self, entries: u64) {
        self.translator.hot = entries;
    }

    /// About the time that has gone into code because it was new to this CPU.
    pub fn warm_up_time(&self) -> Duration {
        self.translator.warm_up_time
    }

    /// How much host code there is.
    pub fn compiled_bytes(&self) -> usize {
        self.code.blocks.host.arena.used()
    }

    /// The operations that `counter` counts for.
    fn fragment_after(&self, counter: OpRef) -> Vec<(OpRef, Template)> {
        let templates = &self.code.blocks.templates[Counter::at(counter).templates()];
        let ops = counter.header().ops().skip(counter.position().into());
        ops.zip(templates.iter().copied()).collect()
    }

    /// Starts a fragment of the block at `header`, if the trace is compact.
    fn draft(&self, header: Header) -> Option<Draft> {
        let block = header.block_id();
        self.tracer
            .draft(block, &self.code.blocks.code[block as usize])
    }

    /// Adds the host code that `make` gives for a fragment of the block at `header`, if there is room.
    fn emit(
        &mut self,
        header: Header,
        fragment: &Fragment,
        draft: Option<Draft>,
        make: impl FnOnce(Emitter) -> Body,
    ) -> Option<Places> {
        let traced = self.tracer.enabled;
        let page = self.code.blocks.slot_of(header)?;
        let host = &mut self.code.blocks.host;
        let trampolines = host.prepare(traced)?;
        let code = &self.code.blocks.code[header.block_id() as usize];
        let setting = Setting {
            user: code.user,
            traced,
            is_movable: header.is_movable(),
            page,
            trampolines,
        };
        let tools = &mut self.translator.tools;
        let body = make(Emitter::new(setting, host, tools, code, fragment, draft));
        host.arena.append_aside(&body.aside);
        host.arena.append(&body.bytes, host.exits.len());
        if let Some(draft) = body.draft {
            self.tracer.add_fragment(draft, code);
        }
        Some(body.places)
    }

    fn may_compile(&self) -> bool {
        self.model.runs_on_this_host() && !self.tracer.has_values
    }

    /// If it cannot be compiled, the fragment just stays as it is.
    #[inline(never)]
    pub(crate) fn compile(&mut self, counter: OpRef) {
        if !self.may_compile() {
            return;
        }
        let header = counter.header();
        let starts = (counter == header.first()).then_some(header);
        let fragment = self.fragment_after(counter);
        let draft = self.draft(header);
        let Some(places) = self.emit(header, &fragment, draft, |emitter| emitter.body(starts))
        else {
            return;
        };
        let place = Place {
            entry: places.entry.map(|entry| entry as u32),
            start: places.start as u32,
        };
        lead_to(counter, place);
        if places.entry.is_some() {
            let page = self.code.blocks.slot_of(header).expect("it was compiled");
            let host = &mut self.code.blocks.host;
            if let Some(place) = places.loop_test {
                host.loop_tests.insert(header.block_id(), place);
            }
            if self.code.blocks.armed.contains(&header) {
                host.arm(header, page, true);
            }
        }
    }
}
