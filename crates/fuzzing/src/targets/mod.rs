//! Each body panics if it finds a fault. It says whether its input got all the way through, so that a test
//! can tell that the checks in front do not refuse everything.

mod devices;
mod files;
mod interpreter;
mod kernel;
mod replay;
mod store;
mod trace;

pub use devices::devices;
pub use files::files;
pub use interpreter::interpreter;
pub use kernel::kernel;
pub use replay::replay;
pub use store::store;
pub use trace::trace;
