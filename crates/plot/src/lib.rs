//! Charts and shapes as SVG, for the report and for the model's pictures. All text is escaped here.
//!
//! It knows nothing of what the numbers mean. This crate is internal to tracefan and promises no stable interface.

#![forbid(unsafe_code)]

mod axes;
pub mod charts;
pub mod flame;
pub mod speedup;
pub mod svg;

/// The colours of series, which read on a light page and on a dark one.
pub mod colour {
    pub const BLUE: &str = "#2b7bba";
    pub const ORANGE: &str = "#e08214";
    pub const GREEN: &str = "#2a9d78";
    pub const PURPLE: &str = "#b266b2";
    pub const RED: &str = "#d6372e";
    pub const AXIS: &str = "#6b7280";
    /// Translucent grey.
    pub const GRID: &str = "#88888840";
}
