//! Pins down a place in user mode by its state, for when native execution has made step counts useless.

use std::{cell::RefCell, collections::HashMap, rc::Rc};
use tracefan_cpu::{Cpu, Exit, Frame, PAGE_SIZE, Page, Physical, Virtual, gpr};
use tracefan_store::Landmark;

/// How long the interpreter watches which words change and which blocks are frequent.
const WATCH_STEPS: u64 = 3000;
pub(crate) const MAX_WITNESS_FRAMES: usize = 32;
const MAX_WITNESSES_PER_FRAME: usize = 8;

/// While it is `Some`, the pager adds what each frame held before its first write.
pub(crate) type Originals = Rc<RefCell<Option<Vec<(Frame, Box<Page>)>>>>;

/// Runs on to the target of a taken branch, a rare one if there is a choice, since a consumer stops at each
/// visit. Gives the exit that came first, if one did.
fn run_to_rare_block(cpu: &mut Cpu) -> Result<(), Exit> {
    let start = cpu.steps();
    let mut visits: HashMap<Virtual, u32> = HashMap::new();
    let mut rare = None;
    loop {
        let (exit, branched) = cpu.run_block();
        if exit != Exit::Limit {
            return Err(exit);
        }
        if !branched {
            continue;
        }
        let watched = cpu.steps() - start;
        if watched < WATCH_STEPS {
            *visits.entry(cpu.rip()).or_default() += 1;
            continue;
        }
        // The rarest blocks may never come again, so the demand falls as time passes.
        let rare = *rare.get_or_insert_with(|| visits.values().copied().min().unwrap_or(0));
        if visits.get(&cpu.rip()).is_none_or(|&count| {
            u64::from(count)
                <= u64::from(rare) << (4 * (watched - WATCH_STEPS) / WATCH_STEPS * 3).min(16)
        }) {
            return Ok(());
        }
    }
}

fn changed_words(cpu: &Cpu, frame: Frame, original: &Page) -> Vec<(Physical, u64)> {
    let page = cpu.ram().page(frame);
    let words = page
        .as_chunks::<8>()
        .0
        .iter()
        .zip(original.as_chunks().0)
        .enumerate();
    let changed: Vec<_> = words
        .filter(|(_, (new, old))| new != old)
        .map(|(index, (new, _))| (frame.at(8 * index), u64::from_le_bytes(*new)))
        .collect();
    let stride = changed.len().div_ceil(MAX_WITNESSES_PER_FRAME).max(1);
    changed.into_iter().step_by(stride).collect()
}

/// The CPU's tracking of frames must have just started afresh, so that the pager sees each first write.
pub(crate) fn place(cpu: &mut Cpu, originals: &Originals) -> Result<Landmark, Exit> {
    originals.replace(Some(Vec::new()));
    let reached = run_to_rare_block(cpu);
    let originals = originals.take().unwrap_or_default();
    reached?;
    let top = Virtual(cpu.gpr()[gpr::RSP]);
    let stack = [top, top.wrapping_add(PAGE_SIZE as i64)]
        .into_iter()
        .filter_map(|address| {
            let (frame, mut page) = (cpu.probe(address)?.frame(), [0; PAGE_SIZE]);
            cpu.read_physical(frame.start(), &mut page)
                .then(|| (frame, xxhash_rust::xxh3::xxh3_64(&page)))
        });
    Ok(Landmark {
        pages: stack.collect(),
        cover: tracefan_store::Cover::Stack,
        witnesses: originals
            .iter()
            .flat_map(|(frame, original)| changed_words(cpu, *frame, original))
            .collect(),
        gpr: *cpu.gpr(),
        fpu_digest: cpu.fpu().digest(),
    })
}
