//! The [compact](crate::trace::compact) trace in host code: which addresses can be derived, and anchors for the rest.

use super::state::Emitter;
use crate::{
    compile::{
        Template,
        host::{
            Address, STACK,
            assembler::{RAX, RCX, Reg, alu, at},
            trampolines::{CURSOR, field},
        },
    },
    context::offset,
    op::{OpRef, slot},
    trace::{
        Shape,
        compact::{Derived, Origin, SITES},
    },
};

impl Emitter<'_> {
    /// The value of an address, if the trace is compact and its reader knows it.
    pub(super) fn derive(&self, address: Address) -> Option<Derived> {
        self.knowledge.as_ref()?.derive(address)
    }

    /// Notes the value of a register that has just been written.
    pub(super) fn learn(&mut self, number: u8, value: Option<Derived>) {
        if let (Some(knowledge), Some(value)) = (&mut self.knowledge, value) {
            knowledge.learn(Address::based(number, 0), value);
        }
    }

    /// What the operation will leave in its first operand, if that is a register and a reader can tell.
    pub(super) fn derive_result(&self, op: OpRef, template: Template) -> Option<Derived> {
        if op.dst >= 16 || op.size() != 8 {
            return None;
        }
        let has_immediate = op.src == slot::IMMEDIATE;
        let immediate = op.imm as i64;
        self.derive(match template {
            Template::Lea => Address::of(op),
            Template::Move if op.src < 16 => Address::based(op.src, 0),
            Template::Move if has_immediate => Address::based(slot::ZERO, immediate),
            Template::Binary(alu::ADD) if has_immediate => Address::based(op.dst, immediate),
            Template::Binary(alu::SUB) if has_immediate => {
                Address::based(op.dst, immediate.wrapping_neg())
            }
            _ => return None,
        })
    }

    /// Tells the reader an address, which is in the host's register `value`, unless it can derive it. Uses RAX.
    pub(super) fn anchor(&mut self, address: Address, value: Reg) {
        let Some(knowledge) = &mut self.knowledge else {
            return;
        };
        if knowledge.derive(address).is_some() {
            return;
        }
        let index = self.progress.anchors;
        knowledge.learn(address, Derived::at(Origin::anchor(index)));
        let site = field(offset::SITES + 8 * knowledge.draft.fragment.site(index, SITES) as i32);
        self.asm.load(8, RAX, value);
        self.asm.alu(alu::SUB, 8, RAX, site);
        self.asm.store(8, site, value);
        self.asm.store(8, at(CURSOR, 8 * i32::from(index)), RAX);
        self.has_flags = false;
        self.progress.anchors += 1;
        // The site has moved on, even if the operation exits after all.
        self.resumption.progress.anchors += 1;
        self.resumption.exit = None;
    }

    /// Call it between operations. The reader always knows the stack pointer there.
    pub(super) fn keep_stack_known(&mut self) {
        if self.knowledge.is_some() && self.derive(Address::based(STACK, 0)).is_none() {
            let top = self.read(STACK, RCX);
            self.anchor(Address::based(STACK, 0), top);
        }
        self.note_stack();
    }

    /// The reverse of [`Self::note_stack`], for code that starts in the middle of a passage.
    pub(super) fn recall_stack_pointer(&mut self) {
        if let Some(knowledge) = &mut self.knowledge {
            knowledge.forget(STACK);
        }
        self.learn(STACK, Some(self.progress.stack));
    }

    pub(super) fn note_stack(&mut self) {
        if let Some(stack) = self.derive(Address::based(STACK, 0)) {
            self.progress.stack = stack;
        }
    }

    /// Adds an access, whose look-up has made its address known.
    pub(super) fn note_access(&mut self, address: Address, shape: Shape) {
        let knowledge = self.knowledge.as_mut().expect("the trace is compact");
        let derived = knowledge.derive(address).expect("it was looked up");
        knowledge.draft.fragment.accesses.push((shape, derived));
        self.progress.accesses += 1;
    }

    /// Writes the passage that ends a run with `op`. Uses RCX.
    pub(super) fn close_passage(&mut self, op: OpRef) {
        let number = self.passage(self.progress, op.count);
        if self.progress.anchors > 0 {
            let next = at(CURSOR, 8 * i32::from(self.progress.anchors));
            self.asm.lea(8, CURSOR, next);
        }
        let taken = field(offset::RECORDS);
        self.asm.load(8, RCX, taken);
        self.asm.store_immediate(4, at(RCX, 0), number as i32);
        self.asm
            .alu_immediate(alu::ADD, 8, RCX, size_of::<u32>() as i32);
        self.asm.store(8, taken, RCX);
    }
}
