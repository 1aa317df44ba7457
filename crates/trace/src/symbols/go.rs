//! The functions of a Go program, from the table that its runtime needs and that stripping therefore leaves.

use object::{Object, ObjectSection};
use tracefan_guest::Symbol;

const SECTIONS: [&str; 2] = [".gopclntab", ".data.rel.ro.gopclntab"];
/// Those of Go 1.18 and of Go 1.20, whose tables agree in all that is read here.
const MAGICS: [u32; 2] = [0xffff_fff0, 0xffff_fff1];
/// Where the header has the number of functions, the start of the code, and the offsets of names and of functions.
const COUNT: usize = 8;
const TEXT: usize = 24;
const NAMES: usize = 32;
const FUNCTIONS: usize = 64;
const MAX_NAME_BYTES: usize = 4096;

fn bytes_at<const N: usize>(table: &[u8], offset: usize) -> Option<[u8; N]> {
    table.get(offset..)?.first_chunk().copied()
}

fn half(table: &[u8], offset: usize) -> Option<u32> {
    bytes_at(table, offset).map(u32::from_le_bytes)
}

fn word(table: &[u8], offset: usize) -> Option<u64> {
    bytes_at(table, offset).map(u64::from_le_bytes)
}

/// `text` is the start of the code, for a table that leaves that to the loader.
fn parse(table: &[u8], text: u64) -> Option<Vec<Symbol>> {
    if !MAGICS.contains(&half(table, 0)?) {
        return None;
    }
    let text = word(table, TEXT)
        .filter(|&start| start != 0)
        .unwrap_or(text);
    let names = table.get(word(table, NAMES)? as usize..)?;
    // Each function has its start and the offset of its description. The end of the last one follows.
    let functions = table.get(word(table, FUNCTIONS)? as usize..)?;
    let function = |index: usize| {
        let start = half(functions, 8 * index)?;
        let end = half(functions, 8 * index + 8)?;
        let description = half(functions, 8 * index + 4)? as usize;
        let name = names.get(half(functions, description + 4)? as usize..)?;
        let len = name
            .iter()
            .take(MAX_NAME_BYTES)
            .position(|&byte| byte == 0)?;
        Some(Symbol {
            address: text.wrapping_add(start.into()),
            size: end.checked_sub(start)?.into(),
            name: String::from_utf8_lossy(&name[..len]).into(),
        })
    };
    (0..word(table, COUNT)? as usize).map(function).collect()
}

pub fn functions<'a>(file: &impl Object<'a>) -> Option<Vec<Symbol>> {
    let section = SECTIONS
        .iter()
        .find_map(|name| file.section_by_name(name))?;
    parse(
        section.data().ok()?,
        file.section_by_name(".text")?.address(),
    )
}
