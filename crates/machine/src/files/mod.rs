//! Serves the host's files to the guest by FUSE.
//!
//! The guest is not trusted. It reaches a file only by single names from an export's root, the host never
//! follows a link for it, and every change passes [`nodes::Nodes::writable`].

mod change;
mod host;
mod nodes;
mod reply;
mod request;
mod server;
#[cfg(test)]
mod tests;

pub use server::Server;
