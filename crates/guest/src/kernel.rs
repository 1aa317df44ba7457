//! What is the same throughout a recording: the kernel's types and symbols.

use crate::{
    Memory, Snapshot, Symbol, Symbols, btf::Btf, heap::HeapLayout, kallsyms,
    mapping::MappingLayout, task::TaskLayout, thread::ThreadLayout,
};
use std::ops::Range;
use tracefan_arch::{Frame, PAGE_SIZE};
use tracefan_store::Error;

/// Where x86-64 Linux maps its image. Modules lie above.
pub(crate) const IMAGE: Range<u64> = 0xffff_ffff_8000_0000..0xffff_ffff_c000_0000;
const LARGE_PAGE: usize = 2 << 20;
const MAX_IMAGE_PAGES: usize = (256 << 20) / PAGE_SIZE;

/// Each part is missing if the kernel was built without what it comes from.
pub struct Kernel {
    pub functions: Symbols,
    /// All other symbols, in the order of their addresses. Most kernels keep them.
    pub variables: Vec<Symbol>,
    pub(crate) btf: Option<Btf>,
    pub(crate) tasks: Option<TaskLayout>,
    pub(crate) threads: Option<ThreadLayout>,
    pub(crate) mappings: Option<MappingLayout>,
    pub(crate) heap: Option<HeapLayout>,
    /// The head of the list of modules.
    pub(crate) modules: Option<u64>,
}

/// The read-only pages of the kernel's image, one after the other.
pub(crate) struct Image {
    pub bytes: Vec<u8>,
    /// The address of each page.
    pages: Vec<u64>,
}

impl Image {
    pub fn address_of(&self, offset: usize) -> Option<u64> {
        Some(self.pages.get(offset / PAGE_SIZE)? + (offset % PAGE_SIZE) as u64)
    }

    fn read(snapshot: &Snapshot) -> Result<Self, Error> {
        let (pages, frames): (Vec<_>, Vec<_>) = image_pages(snapshot)
            .filter(|page| !page.is_writable)
            .map(|page| (page.address, page.frame))
            .take(MAX_IMAGE_PAGES)
            .unzip();
        snapshot.check()?;
        let bytes = snapshot.concatenate(&frames)?;
        Ok(Self { bytes, pages })
    }
}

struct MappedPage {
    address: u64,
    frame: Frame,
    is_writable: bool,
}

fn image_pages(memory: &dyn Memory) -> impl Iterator<Item = MappedPage> {
    // The image starts at a large page, and has holes only where it has freed something.
    let mapped = IMAGE
        .step_by(LARGE_PAGE)
        .filter(|&start| memory.walk(start).is_some());
    let pages = mapped.flat_map(|start| (start..start + LARGE_PAGE as u64).step_by(PAGE_SIZE));
    pages.filter_map(|address| {
        let (physical, is_writable) = memory.walk(address)?;
        Some(MappedPage {
            address,
            frame: physical.frame(),
            is_writable,
        })
    })
}

impl Kernel {
    /// The kernel makes its code, with which the image starts, read-only as the last step of its boot.
    pub fn has_booted(snapshot: &Snapshot) -> bool {
        image_pages(snapshot)
            .next()
            .is_some_and(|page| !page.is_writable)
    }

    /// Any checkpoint in which the kernel has booted gives the same. One before that gives less.
    pub fn read(snapshot: &Snapshot) -> Result<Self, Error> {
        let image = Image::read(snapshot)?;
        let btf = Btf::find(&image.bytes);
        let entries = kallsyms::find(&image).unwrap_or_default();
        let address_of = |name: &str| {
            entries
                .iter()
                .find(|entry| entry.name == name)
                .map(|entry| entry.address)
        };
        let tasks = btf
            .as_ref()
            .and_then(|btf| TaskLayout::new(btf, address_of));
        let heap = btf
            .as_ref()
            .and_then(|btf| HeapLayout::new(btf, address_of));
        let threads = btf.as_ref().and_then(|btf| ThreadLayout::new(btf, tasks?));
        let mappings = btf.as_ref().and_then(MappingLayout::new);
        let modules = address_of("modules");
        let mut functions = Vec::new();
        let mut variables = Vec::new();
        for entry in entries {
            let is_code = b"tTwW".contains(&entry.kind);
            let list = if is_code {
                &mut functions
            } else {
                &mut variables
            };
            list.push(Symbol {
                address: entry.address,
                size: 0,
                name: entry.name,
            });
        }
        Ok(Self {
            functions: functions.into_iter().collect(),
            variables,
            btf,
            tasks,
            threads,
            mappings,
            heap,
            modules,
        })
    }

    /// The address of a function or a variable of the kernel's image.
    pub fn address_of(&self, name: &str) -> Option<u64> {
        let mut symbols = self.functions.iter().chain(&self.variables);
        Some(symbols.find(|symbol| symbol.name == name)?.address)
    }

    /// The variable of the kernel's image that holds `address`.
    pub fn variable_at(&self, address: u64) -> Option<&Symbol> {
        let after = self.variables.partition_point(|it| it.address <= address);
        let is_within = IMAGE.contains(&address) && after < self.variables.len();
        self.variables[..after]
            .last()
            .filter(|it| is_within && IMAGE.contains(&it.address))
    }

    /// The function of the kernel's image, not of a module, that holds `address`.
    pub fn function_at(&self, address: u64) -> Option<&Symbol> {
        self.functions
            .at(address)
            .filter(|_| IMAGE.contains(&address))
    }
}
