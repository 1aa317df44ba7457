//! Names for the stubs through which a program calls into libraries, like `memcpy@plt`.

use object::{Object, ObjectSection, ObjectSymbol, ObjectSymbolTable, RelocationTarget};
use rustc_hash::FxHashMap;
use tracefan_guest::Symbol;

const ENDBR64: &[u8] = &[0xf3, 0x0f, 0x1e, 0xfa];
const BND_PREFIX: &[u8] = &[0xf2];
/// `jmp [rip + ...]`, which four bytes of distance follow.
const JUMP: &[u8] = &[0xff, 0x25];

/// The address of the pointer that the stub at `address` jumps through.
fn pointer(stub: &[u8], address: u64) -> Option<u64> {
    let jump = stub.strip_prefix(ENDBR64).unwrap_or(stub);
    let jump = jump.strip_prefix(BND_PREFIX).unwrap_or(jump);
    let (distance, rest) = jump.strip_prefix(JUMP)?.split_first_chunk()?;
    let end = address.wrapping_add((stub.len() - rest.len()) as u64);
    Some(end.wrapping_add_signed(i32::from_le_bytes(*distance).into()))
}

pub fn stubs<'a>(file: &impl Object<'a>) -> Option<Vec<Symbol>> {
    let symbols = file.dynamic_symbol_table()?;
    let mut names = FxHashMap::default();
    for (pointer, relocation) in file.dynamic_relocations()? {
        if let RelocationTarget::Symbol(index) = relocation.target()
            && let Ok(name) = symbols.symbol_by_index(index).and_then(|it| it.name())
        {
            names.insert(pointer, name);
        }
    }
    let mut stubs = Vec::new();
    for section_name in [".plt", ".plt.sec", ".plt.got"] {
        let Some(section) = file.section_by_name(section_name) else {
            continue;
        };
        let code = section.data().unwrap_or_default();
        let is_short = section_name == ".plt.got" && !code.starts_with(ENDBR64);
        let size = if is_short { 8 } else { 16 };
        for (index, stub) in code.chunks(size).enumerate() {
            let address = section.address().wrapping_add((index * size) as u64);
            if let Some(name) = pointer(stub, address).and_then(|it| names.get(&it)) {
                stubs.push(Symbol {
                    address,
                    size: size as u64,
                    name: format!("{name}@plt"),
                });
            }
        }
    }
    Some(stubs)
}
