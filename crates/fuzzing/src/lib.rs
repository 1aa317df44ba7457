//! What the fuzz targets in `fuzz/` do with their bytes. The tests here run the same bodies on seeded bytes.
//!
//! It uses the other crates from outside, and knows the files only as `docs/formats.md` specifies them. This
//! crate is internal to tracefan and promises no stable interface.

mod allocator;
mod choices;
mod driver;
mod forge;
mod guest;
mod linux;
mod producer;
pub mod read;
mod sample;
pub mod targets;

pub use sample::Sample;
