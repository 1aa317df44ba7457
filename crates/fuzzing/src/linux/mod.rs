//! The memory of a small Linux: its types, its symbols, one task with one mapped file, a module and a slab.

mod symbols;
mod types;

pub use symbols::Layout;

use crate::Sample;
use tempfile::TempDir;
use tracefan_cpu::{Frame, PAGE_SIZE, Physical, State, Virtual, pte};
use tracefan_store::{ChangeFilter, Header, Recording, Writer};

const PAGE: u64 = PAGE_SIZE as u64;
const FRAMES: usize = 32;
/// Six frames of page tables start here: the kernel's root, user mode's, and then the lower levels.
const ROOT: u64 = 2 * PAGE;
/// The image has a frame of code, a gap, the read-only tables, and then the data.
const IMAGE: u64 = 0xffff_ffff_8100_0000;
const IMAGE_FRAME: usize = 8;
const TYPES: u64 = IMAGE + 2 * PAGE;
const SYMBOLS: u64 = IMAGE + 3 * PAGE;
const DATA: u64 = IMAGE + 16 * PAGE;
const OBJECT_BYTES: u64 = 256;
const FUNCTIONS: u64 = 1100;

/// What can be read from it while it is intact.
pub const FUNCTION: (u64, &str) = (IMAGE + 2 * 1000, "f1000");
pub const MODULE_FUNCTION: (u64, &str) = (0xffff_ffff_c000_0000, "program");
pub const TASK: (u32, &str) = (42, "worker");
/// An address, and the file and the offset that are mapped there.
pub const MAPPED: (u64, &str, u64) = (0x40_0010, "/program", 0x3010);

/// In the order of their addresses.
#[derive(Clone, Copy)]
enum Object {
    Node,
    Current,
    Task,
    Space,
    Area,
    File,
    FileSystem,
    Mount,
    RootEntry,
    Entry,
    Name,
    Modules,
    Module,
    ModuleTable,
    ModuleSymbol,
    Caches,
    Cache,
    PagesVariable,
    Pages,
}

impl Object {
    fn address(self) -> u64 {
        DATA + self as u64 * OBJECT_BYTES
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Build {
    pub symbols: Layout,
    pub has_maple_trees: bool,
    /// It stands in user mode, with page-table isolation.
    pub is_isolated: bool,
}

pub struct Linux {
    pub memory: Vec<u8>,
    pub state: State,
    /// The physical addresses of the words in use in each part: page tables, types, symbols and objects.
    pub parts: [Vec<usize>; 4],
}

fn physical(address: u64) -> u64 {
    address - IMAGE + IMAGE_FRAME as u64 * PAGE
}

fn symbol_table(layout: Layout) -> Vec<u8> {
    let functions = (0..FUNCTIONS).map(|number| (IMAGE + 2 * number, format!("Tf{number}")));
    let variables = [
        (Object::Current, "Dcurrent_task"),
        (Object::Modules, "Dmodules"),
        (Object::Caches, "Dslab_caches"),
        (Object::PagesVariable, "Dvmemmap_base"),
    ];
    let variables = variables.map(|(object, name)| (object.address(), name.into()));
    let all: Vec<_> = functions.chain(variables).collect();
    symbols::kallsyms(&all, layout, SYMBOLS)
}

/// With their members in the order of the types.
fn objects(build: Build, per_cpu_base: u64) -> Vec<(u64, Vec<u64>)> {
    use Object::*;
    const LEAF: u64 = 1 << 3;
    let at = Object::address;
    let text = |text: &str| {
        text.bytes()
            .rev()
            .fold(0, |word, byte| word << 8 | u64::from(byte))
    };
    let tree = if build.has_maple_trees {
        at(Node) | LEAF
    } else {
        at(Area)
    };
    let pid = TASK.0.into();
    let objects = [
        (Node, vec![u64::MAX, at(Area)]),
        (
            Task,
            vec![pid, pid, at(Task), at(Space), at(FileSystem), text(TASK.1)],
        ),
        (Space, vec![0, tree]),
        (Area, vec![0, 0, 0x40_0000, 0x40_1000, 3, at(File)]),
        (File, vec![at(Mount), at(Entry)]),
        (FileSystem, vec![at(Mount), at(RootEntry)]),
        (Mount, vec![at(RootEntry), at(Mount), at(RootEntry)]),
        (RootEntry, vec![at(RootEntry), at(Name)]),
        (Entry, vec![at(RootEntry), at(Name)]),
        (Name, vec![text("program")]),
        (Modules, vec![at(Module)]),
        (Module, vec![at(Modules), at(ModuleTable)]),
        (ModuleTable, vec![at(ModuleSymbol), 1, at(Name)]),
        (ModuleSymbol, vec![0, MODULE_FUNCTION.0, 16]),
        (Caches, vec![at(Cache)]),
        (Cache, vec![at(Caches)]),
        (PagesVariable, vec![at(Pages)]),
        (Pages, vec![0, at(Cache)]),
    ];
    let current = (per_cpu_base.wrapping_add(at(Current)), vec![at(Task)]);
    let objects = objects.into_iter().map(|(it, words)| (at(it), words));
    objects.chain([current]).collect()
}

/// The physical address and the value of each entry.
fn page_tables() -> Vec<(u64, u64)> {
    const VMALLOC: u64 = 402;
    let table = |number: u64| ROOT + number * PAGE;
    let link = |from: u64, index: u64, to: u64| {
        (
            table(from) + 8 * index,
            table(to) | pte::PRESENT | pte::WRITABLE,
        )
    };
    let mut entries = vec![
        link(0, 511, 2),
        link(2, 510, 3),
        link(3, 8, 4),
        link(0, VMALLOC, 5),
    ];
    for page in (0..(FRAMES - IMAGE_FRAME) as u64).filter(|&page| page != 1) {
        let address = IMAGE + page * PAGE;
        let access = if address < DATA { 0 } else { pte::WRITABLE };
        entries.push((
            table(4) + 8 * page,
            physical(address) | pte::PRESENT | access,
        ));
    }
    entries
}

impl Linux {
    pub fn new(build: Build) -> Self {
        // The kernel's GS base has its top bit set, and this one leads a little before the variable.
        let per_cpu_base = (OBJECT_BYTES / 2).wrapping_neg();
        let root = ROOT + PAGE * u64::from(build.is_isolated);
        let mut linux = Self {
            memory: vec![0; FRAMES * PAGE_SIZE],
            state: State::long_mode(Physical(root), Virtual(IMAGE)),
            parts: Default::default(),
        };
        linux.state.system.kernel_gs_base = per_cpu_base;
        for (place, entry) in page_tables() {
            linux.put(0, place, &entry.to_le_bytes());
        }
        linux.put(1, physical(TYPES), &types::btf(build.has_maple_trees));
        linux.put(2, physical(SYMBOLS), &symbol_table(build.symbols));
        for (address, words) in objects(build, per_cpu_base) {
            let bytes: Vec<_> = words.into_iter().flat_map(u64::to_le_bytes).collect();
            linux.put(3, physical(address), &bytes);
        }
        linux
    }

    fn put(&mut self, part: usize, place: u64, bytes: &[u8]) {
        let range = place as usize..place as usize + bytes.len();
        self.memory[range.clone()].copy_from_slice(bytes);
        self.parts[part].extend(range.step_by(8));
    }

    /// A recording that has it as its first checkpoint.
    pub fn store(&self) -> (TempDir, Recording) {
        static SAMPLES: std::sync::LazyLock<Header> = std::sync::LazyLock::new(|| {
            let sample = Sample::intact().write();
            Recording::open(sample.path()).unwrap().header().clone()
        });
        let mut header = SAMPLES.clone();
        header.memory_bytes = self.memory.len() as u64;
        let directory = TempDir::new().unwrap();
        let writer = Writer::create(directory.path(), false, &header).unwrap();
        let mut writer = writer.without_syncing();
        let mut filter = ChangeFilter::new(tracefan_cpu::Layout::new(header.memory_bytes).unwrap());
        for (frame, page) in (0..).map(Frame).zip(self.memory.as_chunks().0) {
            if let Some(digest) = filter.changed(frame, page) {
                writer.put_page(frame, digest, page).unwrap();
            }
        }
        writer.start(&self.state).unwrap();
        let recording = Recording::open(directory.path()).unwrap();
        (directory, recording)
    }
}
