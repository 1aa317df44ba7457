use std::{io, path::PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {}: {cause}", path.display())]
    File {
        action: &'static str,
        path: PathBuf,
        cause: io::Error,
    },
    #[error("{} is not a kernel that can boot here: {reason}", path.display())]
    Kernel { path: PathBuf, reason: String },
    #[error(
        "no kernel: the host has no readable one, and {0}; name one with --kernel, or see `tracefan doctor`"
    )]
    NoKernel(String),
    #[error("the kernel cannot take this --append: {0}")]
    CommandLine(String),
    #[error("{0}: command not found")]
    CommandNotFound(String),
    #[error("cannot run {}: {reason}", path.display())]
    Program { path: PathBuf, reason: String },
    #[error("too little guest memory: {0}; raise --memory")]
    Memory(String),
    #[error("the guest kernel panicked: {0}")]
    Panic(String),
    #[error("the guest {how}; its last words were: {last_words}")]
    Stopped {
        how: &'static str,
        last_words: String,
    },
    #[error("the guest uses {what} at RIP {rip:#x}, which tracefan does not support")]
    Unsupported { what: String, rip: u64 },
    #[error(
        "{what} needs a kernel with {modules}, and virtio_mmio or virtio_pci, built in or as modules in lib/modules beside its directory or in /lib/modules"
    )]
    NoDriver {
        what: &'static str,
        modules: &'static str,
    },
    #[error("a guest can have at most {0} disks")]
    TooManyDisks(usize),
    #[error("the kernel cannot start CPU {cpu} here: {reason}; name another with --kernel")]
    StartUp { cpu: u8, reason: String },
    #[error(
        "the kernel has started only {started} of the {wanted} CPUs; it needs CONFIG_SMP and ACPI, and no nosmp, maxcpus or nr_cpus in --append"
    )]
    TooFewCpus { started: usize, wanted: u8 },
    #[error("in the guest: {0}")]
    Init(String),
}

impl Error {
    pub(crate) fn file(
        action: &'static str,
        path: impl Into<PathBuf>,
    ) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::File {
            action,
            path: path.into(),
            cause,
        }
    }
}
