//! The devices: as few as Linux needs on a machine with hardware-reduced ACPI.

pub mod apic;
mod channel;
pub mod console;
pub mod io_apic;
mod processors;

pub use channel::Channel;
pub use console::{Console, ConsoleState};
pub use io_apic::IoApic;
pub use processors::{Activity, Processors};
