//! The system calls that the standard library lacks. Init is built without cargo, hence without `libc`.

use std::{
    arch::asm,
    ffi::CString,
    fs::{self, File},
    io,
    os::{
        fd::{AsRawFd, FromRawFd, OwnedFd},
        unix::fs::OpenOptionsExt,
    },
    path::Path,
    time::Duration,
};

pub const READABLE: i16 = 1;
pub const WRITABLE: i16 = 4;
pub const SIGKILL: usize = 9;
pub const SIGSTOP: usize = 19;

const POLL: usize = 7;
const MMAP: usize = 9;
const SIGPROCMASK: usize = 14;
const IOCTL: usize = 16;
const WAIT4: usize = 61;
const KILL: usize = 62;
const FCNTL: usize = 72;
const SETSID: usize = 112;
const SETRLIMIT: usize = 160;
const SYNC: usize = 162;
const MOUNT: usize = 165;
const UMOUNT: usize = 166;
const IOPL: usize = 172;
const INIT_MODULE: usize = 175;
const CLOCK_SETTIME: usize = 227;
const SIGNALFD4: usize = 289;

/// # Safety
/// The arguments must suit the call, and any pointer among them must be valid for it.
unsafe fn system_call<const N: usize>(number: usize, given: [usize; N]) -> io::Result<usize> {
    let mut arguments = [0; 6];
    arguments[..N].copy_from_slice(&given);
    let [a, b, c, d, e, f] = arguments;
    let result: usize;
    // SAFETY: the caller's promise.
    unsafe {
        asm!("syscall", inout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d,
            in("r8") e, in("r9") f, out("rcx") _, out("r11") _);
    }
    if result > -4096_isize as usize {
        Err(io::Error::from_raw_os_error(-(result as i32)))
    } else {
        Ok(result)
    }
}

pub fn context(what: &str, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{what}: {error}"))
}

pub mod mount_flag {
    pub const REMOUNT_READ_ONLY: usize = 0x21;
    pub const BIND: usize = 0x1000;
    pub const MOVE: usize = 0x2000;
    pub const SILENT: usize = 0x8000;
}

/// Creates `target` if it is missing.
pub fn mount(
    source: &str,
    target: impl AsRef<Path>,
    kind: &str,
    flags: usize,
    options: &str,
) -> io::Result<()> {
    let target = target.as_ref();
    let path = CString::new(target.as_os_str().as_encoded_bytes())?;
    let strings = [
        CString::new(source)?,
        path,
        CString::new(kind)?,
        CString::new(options)?,
    ];
    let [source, path, kind, options] = strings.each_ref().map(|string| string.as_ptr() as usize);
    fs::create_dir_all(target)
        .and_then(|()| {
            // SAFETY: four C strings.
            unsafe { system_call(MOUNT, [source, path, kind, flags, options]) }.map(drop)
        })
        .map_err(|error| context(&format!("cannot mount {}", target.display()), error))
}

pub fn detach(path: &str) -> io::Result<()> {
    const LAZILY: usize = 2;
    let path = CString::new(path)?;
    // SAFETY: a C string.
    unsafe { system_call(UMOUNT, [path.as_ptr() as usize, LAZILY]) }.map(drop)
}

pub fn sync() {
    // SAFETY: no pointers.
    let _ = unsafe { system_call(SYNC, []) };
}

pub fn load_module(image: &[u8]) -> io::Result<()> {
    // SAFETY: a buffer with its length, and a C string.
    unsafe {
        system_call(
            INIT_MODULE,
            [image.as_ptr() as usize, image.len(), c"".as_ptr() as usize],
        )
    }
    .map(drop)
}

pub fn new_session() -> io::Result<()> {
    // SAFETY: no pointers.
    unsafe { system_call(SETSID, []) }.map(drop)
}

/// # Safety
/// `request` must touch no more than `argument`, and leave it valid.
pub unsafe fn control<T>(file: &impl AsRawFd, request: usize, argument: &mut T) -> io::Result<()> {
    // SAFETY: the caller's promise.
    unsafe {
        system_call(
            IOCTL,
            [
                file.as_raw_fd() as usize,
                request,
                &raw mut *argument as usize,
            ],
        )
    }
    .map(drop)
}

pub fn open_terminal(path: &str) -> io::Result<File> {
    const NO_CONTROLLING_TERMINAL: i32 = 0o400;
    File::options()
        .read(true)
        .write(true)
        .custom_flags(NO_CONTROLLING_TERMINAL)
        .open(path)
}

pub fn set_port_access(allowed: bool) -> io::Result<()> {
    // SAFETY: no pointers.
    unsafe { system_call(IOPL, [if allowed { 3 } else { 0 }]) }.map(drop)
}

/// Maps locked, shared memory and gives its address.
pub fn map_shared(len: usize) -> io::Result<usize> {
    const SHARED_ANONYMOUS_LOCKED: usize = 0x2021;
    // SAFETY: the kernel picks a free address.
    unsafe { system_call(MMAP, [0, len, 3, SHARED_ANONYMOUS_LOCKED, usize::MAX]) }
}

pub fn non_blocking(pipe: OwnedFd) -> io::Result<File> {
    const SET_FLAGS: usize = 4;
    const NON_BLOCKING: usize = 0o4000;
    // SAFETY: no pointers.
    unsafe { system_call(FCNTL, [pipe.as_raw_fd() as usize, SET_FLAGS, NON_BLOCKING]) }
        .map(|_| pipe.into())
}

/// The serial port, without line editing or echo. The host sends a byte when it has news.
pub fn open_doorbell() -> io::Result<File> {
    const TCGETS: usize = 0x5401;
    const TCSETS: usize = 0x5402;
    const LOCAL_FLAGS: usize = 3;
    let port = open_terminal("/dev/ttyS0")?;
    let mut termios = [0_u32; 16];
    // SAFETY: the array is larger than the kernel's `termios`.
    unsafe { control(&port, TCGETS, &mut termios) }?;
    termios[LOCAL_FLAGS] = 0;
    // SAFETY: as above.
    unsafe { control(&port, TCSETS, &mut termios) }?;
    Ok(port)
}

fn block_only(signals: u64) -> io::Result<()> {
    const SET_MASK: usize = 2;
    // SAFETY: a signal set of eight bytes.
    unsafe { system_call(SIGPROCMASK, [SET_MASK, &raw const signals as usize, 0, 8]) }.map(drop)
}

pub fn unblock_signals() {
    let _ = block_only(0);
}

/// A file that becomes readable when a child ends.
pub fn child_signals() -> io::Result<File> {
    const CLOSE_ON_EXEC: usize = 0o2000000;
    let sigchld: u64 = 1 << 16;
    block_only(sigchld)?;
    // SAFETY: a signal set of eight bytes.
    let descriptor = unsafe {
        system_call(
            SIGNALFD4,
            [usize::MAX, &raw const sigchld as usize, 8, CLOSE_ON_EXEC],
        )
    }?;
    // SAFETY: the descriptor is new.
    Ok(unsafe { File::from_raw_fd(descriptor as i32) })
}

pub struct Reaped {
    /// The exit code of the child that was asked for, if it has ended just now.
    pub code: Option<u8>,
    /// Some child is still running. Orphans become init's, so without one there is no other process.
    pub has_children: bool,
}

/// Collects every child that has ended.
pub fn reap(wanted: u32) -> Reaped {
    const NO_HANG: usize = 1;
    const OF_ANY_KIND: usize = 0x4000_0000;
    let mut status = 0_u32;
    let mut code = None;
    loop {
        let arguments = [usize::MAX, &raw mut status as usize, NO_HANG | OF_ANY_KIND];
        // SAFETY: the status is an `int`.
        match unsafe { system_call(WAIT4, arguments) } {
            Ok(child) if child == wanted as usize => {
                code = Some(match status & 0x7f {
                    0 => status >> 8,
                    signal => 128 + signal,
                } as u8);
            }
            Ok(1..) => {}
            last => {
                return Reaped {
                    code,
                    has_children: last.is_ok(),
                };
            }
        }
    }
}

/// Does nothing unless this is a guest's first process.
pub fn signal_all_others(signal: usize) {
    if std::process::id() == 1 {
        // SAFETY: no pointers.
        let _ = unsafe { system_call(KILL, [usize::MAX, signal]) };
    }
}

pub fn set_limit(resource: u64, soft_and_hard: [u64; 2]) -> io::Result<()> {
    // SAFETY: two 64-bit words are an `rlimit`.
    unsafe {
        system_call(
            SETRLIMIT,
            [resource as usize, soft_and_hard.as_ptr() as usize],
        )
    }
    .map(drop)
}

pub fn wait_for_all_children() {
    // SAFETY: no pointers.
    while unsafe { system_call(WAIT4, [usize::MAX]) }.is_ok() {}
}

/// Sleeps until one of the files is ready, and says which are.
pub fn wait_for<const N: usize>(files: [(Option<&File>, i16); N]) -> io::Result<[bool; N]> {
    #[repr(C)]
    struct Entry(i32, i16, i16);
    let mut entries =
        files.map(|(file, events)| Entry(file.map_or(-1, File::as_raw_fd), events, 0));
    // SAFETY: `N` entries with the layout of `pollfd`.
    match unsafe { system_call(POLL, [entries.as_mut_ptr() as usize, N, usize::MAX]) } {
        Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
        _ => Ok(entries.map(|entry| entry.2 != 0)),
    }
}

/// A cached booted state has the time and the random numbers of the day that it was made.
pub fn set_clock_and_seed(time: Duration, seed: &[u8]) -> io::Result<()> {
    const ADD_ENTROPY: usize = 0x4008_5203;
    const RESEED: usize = 0x5207;
    let timespec = [time.as_secs(), time.subsec_nanos().into()];
    // SAFETY: two 64-bit words are a `timespec`.
    unsafe { system_call(CLOCK_SETTIME, [0, timespec.as_ptr() as usize]) }?;
    let random = File::open("/dev/urandom")?;
    let len = seed.len() as u32;
    let pool = [&(8 * len).to_le_bytes()[..], &len.to_le_bytes(), seed].concat();
    // SAFETY: a `rand_pool_info` with `len` bytes behind it.
    unsafe {
        system_call(
            IOCTL,
            [
                random.as_raw_fd() as usize,
                ADD_ENTROPY,
                pool.as_ptr() as usize,
            ],
        )
    }?;
    // SAFETY: no pointers.
    unsafe { system_call(IOCTL, [random.as_raw_fd() as usize, RESEED]) }.map(drop)
}
