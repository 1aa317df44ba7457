//! The functions and variables of the host's programs and libraries, which the guest has under the same paths.

use super::{go, plt};
use gimli::{BaseAddresses, EhFrameHdr, LittleEndian};
use object::{
    Object, ObjectSection, ObjectSegment, ObjectSymbol, ReadCache, SegmentFlags, SymbolKind,
    elf::PF_X,
};
use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};
use tracefan_guest::{Symbol, Symbols};

const DEBUG_FILES: &str = "/usr/lib/debug/.build-id";
const MAX_SEGMENTS: usize = 16;

struct Segment {
    offset: u64,
    address: u64,
    bytes: Vec<u8>,
}

pub struct Elf {
    /// The executable ones.
    segments: Vec<Segment>,
    functions: Symbols,
    pub variables: Symbols,
    /// For the functions without a name, in order.
    starts: Vec<u64>,
    /// The separate file with its symbols and DWARF, if the host has one.
    pub debug_path: Option<PathBuf>,
}

/// The path comes from the guest, and opening a pipe or a device could wait for ever or do harm.
fn open(path: &Path) -> Option<ReadCache<File>> {
    fs::metadata(path)
        .ok()
        .filter(|metadata| path.is_absolute() && metadata.is_file() && metadata.len() > 0)?;
    File::open(path).ok().map(ReadCache::new)
}

fn functions<'a>(file: &impl Object<'a>) -> Vec<Symbol> {
    symbols(file, &[SymbolKind::Text, SymbolKind::Unknown])
}

fn variables<'a>(file: &impl Object<'a>) -> Vec<Symbol> {
    let mut variables = symbols(file, &[SymbolKind::Data]);
    variables.retain(|variable| variable.size > 0);
    variables
}

fn symbols<'a>(file: &impl Object<'a>, kinds: &[SymbolKind]) -> Vec<Symbol> {
    let symbols = file
        .symbols()
        .chain(file.dynamic_symbols())
        .filter(|symbol| kinds.contains(&symbol.kind()) && symbol.section_index().is_some());
    let named = symbols.filter_map(|symbol| {
        let name = symbol
            .name()
            .ok()?
            .split('@')
            .next()
            .filter(|name| !name.is_empty())?;
        Some(Symbol {
            address: symbol.address(),
            size: symbol.size(),
            name: name.into(),
        })
    });
    named.collect()
}

fn debug_path(build_id: &[u8]) -> Option<PathBuf> {
    let id: String = build_id.iter().map(|byte| format!("{byte:02x}")).collect();
    let (directory, name) = id.split_at_checked(2)?;
    let path = PathBuf::from(format!("{DEBUG_FILES}/{directory}/{name}.debug"));
    path.is_file().then_some(path)
}

fn separate_functions_and_variables(path: &Path) -> Option<(Vec<Symbol>, Vec<Symbol>)> {
    let data = open(path)?;
    let file = object::File::parse(&data).ok()?;
    Some((functions(&file), variables(&file)))
}

/// Where functions start, from the table for unwinding, which a stripped file has too.
fn unwound_functions<'a>(file: &impl Object<'a>) -> Option<Vec<u64>> {
    let section = file.section_by_name(".eh_frame_hdr")?;
    let bases = BaseAddresses::default().set_eh_frame_hdr(section.address());
    let header = EhFrameHdr::new(section.data().ok()?, LittleEndian);
    let header = header.parse(&bases, 8).ok()?;
    let table = header.table()?;
    let entries = table.iter(&bases).map_while(Result::ok);
    Some(entries.map(|(start, _)| start.pointer()).collect())
}

impl Elf {
    pub fn read(path: &Path) -> Option<Self> {
        let data = open(path)?;
        let file = object::File::parse(&data).ok()?;
        let executable = file.segments().filter(
            |it| matches!(it.flags(), SegmentFlags::Elf { p_flags } if p_flags & PF_X != 0),
        );
        let segments = executable.take(MAX_SEGMENTS).filter_map(|it| {
            Some(Segment {
                offset: it.file_range().0,
                address: it.address(),
                bytes: it.data().ok()?.into(),
            })
        });
        let debug_path = file.build_id().ok().flatten().and_then(debug_path);
        let (separate, separate_variables) = debug_path
            .as_deref()
            .and_then(separate_functions_and_variables)
            .unwrap_or_default();
        let mut functions = functions(&file);
        if file.symbol_table().is_none() {
            functions.extend(go::functions(&file).unwrap_or_default());
        }
        functions.extend(plt::stubs(&file).unwrap_or_default());
        Some(Self {
            segments: segments.collect(),
            functions: functions.into_iter().chain(separate).collect(),
            variables: variables(&file)
                .into_iter()
                .chain(separate_variables)
                .collect(),
            debug_path,
            starts: unwound_functions(&file).unwrap_or_default(),
        })
    }

    /// The address of `offset`, but only if the file holds `code` there: it may not be the one that ran.
    pub fn address_of(&self, offset: u64, code: &[u8]) -> Option<u64> {
        self.segments.iter().find_map(|segment| {
            let within = offset.checked_sub(segment.offset)?;
            let is_the_same = segment.bytes.get(within as usize..)?.starts_with(code);
            is_the_same.then(|| segment.address.wrapping_add(within))
        })
    }

    /// The names of the function whose first instructions are `code` at `offset`, if there is one.
    pub fn entry_names(&self, offset: u64, code: &[u8]) -> Vec<String> {
        let Some(address) = self.address_of(offset, code) else {
            return Vec::new();
        };
        let symbols = self.functions.starting_at(address);
        let mut names: Vec<_> = symbols.map(|symbol| symbol.name.clone()).collect();
        if self.starts.binary_search(&address).is_ok() {
            names.push(format!("[{address:#x}]"));
        }
        names
    }

    /// The function that has `code` at `offset`.
    pub fn function(&self, offset: u64, code: &[u8]) -> Option<String> {
        let address = self.address_of(offset, code)?;
        let start = self.starts[..self.starts.partition_point(|&start| start <= address)].last();
        // A symbol without a size, such as `_init`, ends where the next function starts.
        let named = self
            .functions
            .at(address)
            .filter(|it| it.size > 0 || start.is_none_or(|&start| start <= it.address));
        named
            .map(|symbol| symbol.name.clone())
            .or_else(|| Some(format!("[{:#x}]", start?)))
    }
}
