//! The kallsyms of the small Linux, in each layout that `scripts/kallsyms.c` has written.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// Before Linux 6.4.
    OffsetsFirst,
    OffsetsLast,
    /// From Linux 7.0 on.
    PlaceRelative,
}

/// The table as it lies at `place`. Each name starts with its kind's letter, and the addresses are sorted.
pub fn kallsyms(symbols: &[(u64, String)], layout: Layout, place: u64) -> Vec<u8> {
    let mut names = Vec::new();
    let mut markers = Vec::new();
    for (number, (_, name)) in symbols.iter().enumerate() {
        if number % 256 == 0 {
            markers.extend((names.len() as u32).to_le_bytes());
        }
        names.push(name.len() as u8);
        names.extend(name.bytes());
    }
    // Each byte stands for itself, but for the zero, which would be an empty token.
    let tokens = (0..=u8::MAX).flat_map(|byte| [byte.max(1), 0]).collect();
    let index = (0..256_u16).flat_map(|token| (2 * token).to_le_bytes());
    let count = (symbols.len() as u32).to_le_bytes();
    let common = [count.into(), names, markers, tokens, index.collect()];

    let base = symbols[0].0;
    let from_base = symbols.iter().map(|(address, _)| (address - base) as u32);
    let based = [
        from_base.flat_map(u32::to_le_bytes).collect(),
        base.to_le_bytes().to_vec(),
    ];
    let (parts, alignment) = match layout {
        Layout::OffsetsFirst => ([&based[..], &common].concat(), 8),
        Layout::OffsetsLast => ([&common[..], &based].concat(), 8),
        Layout::PlaceRelative => (common.into(), 4),
    };
    let mut table = Vec::new();
    for part in parts {
        table.extend(part);
        table.resize(table.len().next_multiple_of(alignment), 0);
    }
    if layout == Layout::PlaceRelative {
        for (address, _) in symbols {
            let offset = address.wrapping_sub(place + table.len() as u64);
            table.extend((offset as u32).to_le_bytes());
        }
    }
    table
}
