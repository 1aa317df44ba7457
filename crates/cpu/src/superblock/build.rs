//! Makes the operations of a superblock from its way.

use crate::{
    Cpu, MAX_BLOCK_STEPS,
    code::Way,
    compile::{self, Template},
    decode::{Builder, Operation, Rules},
    op::{Branch, Counter, Form, Handlers, Header, OpRef, run_next},
};
use iced_x86::{Decoder, DecoderOptions, Instruction};
use std::time::Instant;

/// A direct branch to what follows, with the number of its code page as the note.
fn guard(c: &mut Cpu, op: OpRef) {
    let page = Branch::at(op).note() as u16;
    if c.context.budget > op.count.into() && c.code.gates.base_if_open(page).is_some() {
        // SAFETY: a guard comes before the code that it guards.
        unsafe { run_next(c, op) }
    } else {
        c.follow_link(op)
    }
}

/// What a branch becomes that the way follows. A conditional one is turned round, and any other does nothing.
fn followed(rules: Rules, branch: &mut Instruction) -> Option<Operation> {
    if !branch.is_jcc_short_or_near() {
        return None;
    }
    branch.negate_condition_code();
    branch.set_near_branch64(branch.next_ip());
    let operation = rules.operation(branch, || false)?;
    // It would count for the other side.
    let op = Branch::with_note(operation.op, 0);
    Some(Operation { op, ..operation })
}

/// A guard comes before each new code page. It also looks at the budget, so no more steps lie between two such looks
/// than in any other block.
fn build(block: &mut Builder, rules: Rules, way: &Way) {
    let mut bytes = way.bytes.as_slice();
    let mut guarded = vec![way.parts[0].page];
    let mut unguarded_steps = 0;
    for (index, part) in way.parts.iter().enumerate() {
        unguarded_steps += u64::from(part.steps);
        if part.steps > 0 && (!guarded.contains(&part.page) || unguarded_steps > MAX_BLOCK_STEPS) {
            let op = Branch::with_note(rules.branch_to(part.address), part.page.into());
            block.push(op, Handlers::same(guard), Some(Template::Guard));
            guarded.push(part.page);
            unguarded_steps = part.steps.into();
        }
        let own = bytes
            .split_off(..part.bytes.into())
            .expect("the parts add up");
        let mut decoder = Decoder::with_ip(64, own, part.address, DecoderOptions::NONE);
        while decoder.can_decode() {
            let mut instruction = decoder.decode();
            let mut operation = match decoder.can_decode() {
                false if index + 1 < way.parts.len() => followed(rules, &mut instruction),
                _ => rules.operation(&instruction, || false),
            };
            if let Some(operation) = &mut operation
                && way.seen_exits >> block.ends.len() & 1 != 0
            {
                operation.op = Branch::taken_before(operation.op.clone());
            }
            if block.add(rules, &instruction, operation) {
                return;
            }
        }
    }
    block.end_before(rules, way.address_at(way.bytes.len()));
}

impl Cpu {
    #[cold]
    #[inline(never)]
    pub(super) fn decode_superblock(&mut self, id: u32) -> Header {
        let start = Instant::now();
        let mut block = std::mem::take(&mut self.translator.builder);
        block.start(false);
        let superblock = self.code.blocks.superblock(id);
        build(&mut block, self.rules(false, false), &superblock.way);
        let address = superblock.way.parts[0].address;
        let places = superblock.places.clone();
        let ends = block.ends.as_slice().into();
        let blocks = &mut self.code.blocks;
        let header = Header::blank(address, id, Form::Superblock);
        let ops = block.finish(header, self.translator.hot, &mut blocks.templates);
        let header = blocks.fill_superblock(id, ops, ends);
        for (counter, place) in Counter::all_in(header).zip(places) {
            compile::lead_to(counter, place);
        }
        self.translator.builder = block;
        self.translator.warm_up_time += start.elapsed();
        header
    }
}
