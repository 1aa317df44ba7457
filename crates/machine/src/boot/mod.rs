//! From a kernel file to a running init.

mod acpi;
mod image;
mod load;
mod modules;
mod source;
mod virtual_time;

pub use image::Kernel;
pub use source::find_kernel;
pub use virtual_time::VirtualTime;
