//! From a kernel file to a running init.

mod acpi;
mod command_line;
mod image;
mod load;
mod modules;
mod package;
mod source;
mod survey;
mod virtual_time;

pub use image::Kernel;
pub use source::find_kernel;
pub use survey::Survey;
pub use virtual_time::VirtualTime;
