//! Files as people save them. Every format of the model is read through here.

mod comments;
pub mod json;
pub mod number;
pub mod text;

/// The largest platform, profile, scenario or topology file, and the largest single JSON value.
pub const MAX_FILE_BYTES: u64 = 64 << 20;

pub fn count_lines(text: &str) -> usize {
    // Sums of single bytes vectorise well.
    let count = |piece: &[u8]| {
        piece
            .iter()
            .fold(0u8, |sum, &byte| sum + u8::from(byte == b'\n'))
    };
    text.as_bytes()
        .chunks(255)
        .map(|piece| usize::from(count(piece)))
        .sum()
}
