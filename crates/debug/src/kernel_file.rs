//! The file from which gdb takes the kernel's symbols: its own debug file, or one that is made from kallsyms.

use crate::{Error, Session, guest::is_kernel_address};
use object::{
    LittleEndian as Le, Object, ObjectSegment, ReadCache, U16, U32, U64, bytes_of, bytes_of_slice,
    elf::{self, FileHeader64, SectionHeader64, Sym64},
};
use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};
use tracefan_guest::Symbol;

const MAX_BANNER_BYTES: usize = 512;
/// The last symbol is given this size, since no other ends it.
const LAST_SYMBOL_BYTES: u64 = 4096;

/// The line that names the kernel's release and its build.
struct Banner {
    address: u64,
    text: Vec<u8>,
}

impl Banner {
    fn read(session: &Session) -> Option<Self> {
        let address = session.guest.kernel.address_of("linux_banner")?;
        let mut text = vec![0; MAX_BANNER_BYTES];
        session.cursor.read(address, &mut text);
        text.truncate(text.iter().position(|&byte| byte == 0)?);
        Some(Self { address, text })
    }

    /// The word after `Linux version`.
    fn release(&self) -> Option<&str> {
        let release = str::from_utf8(&self.text).ok()?.split(' ').nth(2)?;
        (!release.contains('/')).then_some(release)
    }

    fn is_in(&self, path: &Path) -> Option<bool> {
        let data = ReadCache::new(File::open(Some(path).filter(|it| it.is_file())?).ok()?);
        let file = object::File::parse(&data).ok()?;
        let len = self.text.len() as u64;
        let stored = file
            .segments()
            .find_map(|it| it.data_range(self.address, len).ok()?);
        Some(stored? == self.text)
    }
}

/// Looks where distributions and a build put it, and takes only the file of the very same build.
fn find(session: &Session) -> Option<PathBuf> {
    let banner = Banner::read(session)?;
    let release = banner.release()?;
    let root = std::env::var_os("TRACEFAN_SYSROOT").map_or("/".into(), PathBuf::from);
    let candidates = [
        root.join(format!("usr/lib/debug/boot/vmlinux-{release}")),
        root.join(format!("usr/lib/debug/lib/modules/{release}/vmlinux")),
        root.join(format!("lib/modules/{release}/build/vmlinux")),
        std::path::absolute("vmlinux").ok()?,
    ];
    candidates
        .into_iter()
        .find(|path| banner.is_in(path) == Some(true))
}

pub(crate) fn find_or_make(session: &Session) -> Result<PathBuf, Error> {
    if let Some(path) = find(session) {
        return Ok(path);
    }
    let kernel = &session.guest.kernel;
    let modules = kernel
        .module_symbols(session.cursor.memory())
        .unwrap_or_default();
    let functions = kernel.functions.iter().chain(modules.iter());
    let mut symbols: Vec<_> = functions.map(|symbol| (symbol, elf::STT_FUNC)).collect();
    symbols.extend(
        kernel
            .variables
            .iter()
            .map(|symbol| (symbol, elf::STT_OBJECT)),
    );
    // Those of each CPU have offsets for addresses.
    symbols.retain(|(symbol, _)| is_kernel_address(symbol.address));
    let path = session.directory.path().join("kallsyms");
    fs::write(&path, elf_of(&symbols)).map_err(Error::host(format!("write {}", path.display())))?;
    Ok(path)
}

fn section(name: u32, kind: u32, offset: usize, size: usize) -> SectionHeader64<Le> {
    SectionHeader64 {
        sh_name: U32::new(Le, name),
        sh_type: U32::new(Le, kind),
        sh_flags: U64::default(),
        sh_addr: U64::default(),
        sh_offset: U64::new(Le, offset as u64),
        sh_size: U64::new(Le, size as u64),
        sh_link: U32::default(),
        sh_info: U32::default(),
        sh_addralign: U64::new(Le, 1),
        sh_entsize: U64::default(),
    }
}

/// An ELF file with nothing but `symbols`, each of its type, in one section that spans them all.
fn elf_of(symbols: &[(&Symbol, u8)]) -> Vec<u8> {
    const TEXT: u16 = 1;
    const STRINGS: u16 = 3;
    let mut strings = vec![0];
    let mut name = |text: &str| {
        let offset = strings.len() as u32;
        strings.extend(text.bytes().chain([0]));
        offset
    };
    let [text_name, table_name, strings_name] = [".text", ".symtab", ".strtab"].map(&mut name);
    let mut table = vec![Sym64::<Le>::default()];
    table.extend(symbols.iter().map(|&(symbol, kind)| Sym64 {
        st_name: U32::new(Le, name(&symbol.name)),
        st_info: elf::STB_GLOBAL << 4 | kind,
        st_other: 0,
        st_shndx: U16::new(Le, TEXT),
        st_value: U64::new(Le, symbol.address),
        st_size: U64::new(Le, symbol.size),
    }));
    let table = bytes_of_slice(&table);

    let addresses = symbols.iter().map(|(symbol, _)| symbol.address);
    let first = addresses.clone().min().unwrap_or(0);
    let end = addresses
        .max()
        .map_or(0, |last| last.saturating_add(LAST_SYMBOL_BYTES));
    let headers_at = size_of::<FileHeader64<Le>>();
    let table_at = headers_at + 4 * size_of::<SectionHeader64<Le>>();
    let sections = [
        section(0, elf::SHT_NULL, 0, 0),
        SectionHeader64 {
            sh_flags: U64::new(Le, (elf::SHF_ALLOC | elf::SHF_EXECINSTR).into()),
            sh_addr: U64::new(Le, first),
            ..section(text_name, elf::SHT_NOBITS, 0, (end - first) as usize)
        },
        SectionHeader64 {
            sh_link: U32::new(Le, STRINGS.into()),
            // The index of the first global symbol.
            sh_info: U32::new(Le, 1),
            sh_entsize: U64::new(Le, size_of::<Sym64<Le>>() as u64),
            ..section(table_name, elf::SHT_SYMTAB, table_at, table.len())
        },
        section(
            strings_name,
            elf::SHT_STRTAB,
            table_at + table.len(),
            strings.len(),
        ),
    ];
    let header = FileHeader64 {
        e_ident: elf::Ident {
            magic: elf::ELFMAG,
            class: elf::ELFCLASS64,
            data: elf::ELFDATA2LSB,
            version: elf::EV_CURRENT,
            os_abi: elf::ELFOSABI_NONE,
            abi_version: 0,
            padding: [0; 7],
        },
        e_type: U16::new(Le, elf::ET_EXEC),
        e_machine: U16::new(Le, elf::EM_X86_64),
        e_version: U32::new(Le, elf::EV_CURRENT.into()),
        e_entry: U64::new(Le, first),
        e_phoff: U64::default(),
        e_shoff: U64::new(Le, headers_at as u64),
        e_flags: U32::default(),
        e_ehsize: U16::new(Le, headers_at as u16),
        e_phentsize: U16::default(),
        e_phnum: U16::default(),
        e_shentsize: U16::new(Le, size_of::<SectionHeader64<Le>>() as u16),
        e_shnum: U16::new(Le, sections.len() as u16),
        e_shstrndx: U16::new(Le, STRINGS),
    };
    [
        bytes_of(&header),
        bytes_of_slice(&sections),
        table,
        &strings,
    ]
    .concat()
}
