//! The symbols of the kernel's loaded modules.

use crate::{Kernel, Live, Memory, Symbol, Symbols};

const MAX_MODULES: usize = 512;
const MAX_SYMBOLS: usize = 1 << 18;
const MAX_NAME_BYTES: usize = 512;
/// The size of an `Elf64_Sym`.
const SYMBOL_BYTES: u64 = 24;

impl Live<'_> {
    /// The symbols of all modules. `None` if the kernel does not tell them.
    pub fn module_symbols(&self) -> Option<Symbols> {
        self.kernel.module_symbols(self.memory)
    }
}

impl Kernel {
    /// The same for any memory.
    pub fn module_symbols(&self, memory: &dyn Memory) -> Option<Symbols> {
        let btf = self.btf.as_ref()?;
        let head = self.modules?;
        let list = btf.offset("module", "list")?;
        let kallsyms = btf.offset("module", "kallsyms")?;
        let symbols = btf.offset("mod_kallsyms", "symtab")?;
        let count = btf.offset("mod_kallsyms", "num_symtab")?;
        let strings = btf.offset("mod_kallsyms", "strtab")?;
        let links = std::iter::successors(memory.word(head, 0), |&link| memory.word(link, 0));
        let tables = links
            .take_while(|&link| link != head)
            .take(MAX_MODULES)
            .filter_map(|link| {
                let table = memory.word(link.wrapping_sub(list), kallsyms)?;
                Some((
                    memory.word(table, symbols)?,
                    memory.int(table, count)?,
                    memory.word(table, strings)?,
                ))
            });
        let entries = tables.flat_map(|(first, count, strings)| {
            (0..u64::from(count))
                .map(move |index| (first.wrapping_add(index * SYMBOL_BYTES), strings))
        });
        let symbols = entries.take(MAX_SYMBOLS).filter_map(|(entry, strings)| {
            let size = memory.word(entry, 16).filter(|&size| size > 0)?;
            let name = memory.string(
                strings.wrapping_add(memory.int(entry, 0)?.into()),
                MAX_NAME_BYTES,
            )?;
            Some(Symbol {
                address: memory.word(entry, 8)?,
                size,
                name: String::from_utf8_lossy(&name).into(),
            })
        });
        Some(symbols.collect())
    }
}
