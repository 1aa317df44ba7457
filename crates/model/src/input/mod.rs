//! Files as people save them. Every format of the model is read through here.

pub mod json;
pub mod number;
pub mod text;

/// The largest platform, profile, scenario or topology file, and the largest single JSON value.
pub const MAX_FILE_BYTES: u64 = 64 << 20;

pub fn count_lines(text: &str) -> usize {
    text.bytes().filter(|&byte| byte == b'\n').count()
}
