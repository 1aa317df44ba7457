//! From a kernel file to a running init.

mod acpi;
mod command_line;
mod image;
mod load;
mod modules;
mod package;
mod source;
mod start_up;
mod survey;
mod virtual_time;

pub use image::Kernel;
pub use source::find_kernel;
pub(crate) use start_up::{Stall, start_up};
pub use survey::Survey;
pub use virtual_time::VirtualTime;
