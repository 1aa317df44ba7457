//! A shell on a terminal.

use crate::harness::Scratch;
use nix::{
    fcntl::{OFlag, open},
    libc,
    pty::{PtyMaster, Winsize, grantpt, posix_openpt, ptsname_r, unlockpt},
    sys::{
        stat::Mode,
        termios::{LocalFlags, tcgetattr},
    },
    unistd::setsid,
};
use std::{
    io::{Read, Write},
    os::{fd::AsRawFd, unix::process::CommandExt},
    process::Child,
};

nix::ioctl_write_int_bad!(take_terminal, libc::TIOCSCTTY);
nix::ioctl_write_ptr_bad!(set_window, libc::TIOCSWINSZ, Winsize);

struct Session {
    master: PtyMaster,
    child: Child,
}

impl Session {
    fn start(scratch: &Scratch) -> Self {
        let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
        let master = posix_openpt(flags).unwrap();
        grantpt(&master).unwrap();
        unlockpt(&master).unwrap();
        let name = ptsname_r(&master).unwrap();
        let slave = || open(name.as_str(), flags, Mode::empty()).unwrap();
        let mut record =
            scratch.command("record --interval 200ms --out rec --env PS1=ready: -- bash --norc");
        record.stdin(slave()).stdout(slave()).stderr(slave());
        let take_control = || {
            setsid()?;
            // SAFETY: this request takes no pointer.
            unsafe { take_terminal(libc::STDIN_FILENO, 0) }?;
            Ok(())
        };
        // SAFETY: two system calls, which neither allocate nor lock.
        let child = unsafe { record.pre_exec(take_control) }.spawn().unwrap();
        drop(record);
        let mut session = Self { master, child };
        session.type_and_await("", "ready:");
        session
    }

    fn type_and_await(&mut self, keys: &str, expected: &str) {
        self.master.write_all(keys.as_bytes()).unwrap();
        let mut screen = Vec::new();
        let mut byte = [0];
        while !screen.ends_with(expected.as_bytes()) {
            let read = self.master.read_exact(&mut byte);
            assert!(
                read.is_ok(),
                "no {expected:?} in {:?}",
                String::from_utf8_lossy(&screen)
            );
            screen.push(byte[0]);
        }
    }

    fn end_with(mut self, keys: &str) -> Option<i32> {
        self.type_and_await(keys, "tracefan: stored");
        let code = self.child.wait().unwrap().code();
        assert!(
            tcgetattr(&self.master)
                .unwrap()
                .local_flags
                .contains(LocalFlags::ICANON | LocalFlags::ECHO)
        );
        code
    }
}

#[test]
fn ctrl_c_ends_the_shells_job_and_not_the_shell() {
    let scratch = Scratch::new();
    let mut session = Session::start(&scratch);
    session.type_and_await("sh -c 'echo $((6 * 7)); exec sleep 1000'\r", "42\r\n");
    session.type_and_await("\x03", "ready:");
    assert_eq!(session.end_with("exit $(($? - 100))\r"), Some(30));
    scratch.run("replay rec").succeeded().verified();
}

#[test]
fn the_guests_terminal_follows_the_windows_size() {
    let scratch = Scratch::new();
    let mut session = Session::start(&scratch);
    let size = Winsize {
        ws_row: 33,
        ws_col: 111,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    // SAFETY: the request reads one `Winsize`.
    unsafe { set_window(session.master.as_raw_fd(), &size) }.unwrap();
    session.type_and_await(
        "for i in {1..20}; do stty size | grep 3 && exit; sleep 1; done; exit 1\r",
        "33 111",
    );
    assert_eq!(session.end_with(""), Some(0));
}

#[test]
fn three_escapes_stop_the_recording() {
    let scratch = Scratch::new();
    assert_eq!(Session::start(&scratch).end_with("\x1d\x1d\x1d"), Some(130));
    scratch.run("replay rec").succeeded().verified();
}
