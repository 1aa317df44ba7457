//! gdb numbers signals in its own way.

use gdbstub::common::Signal;

/// From Linux's signal 1 on.
const STANDARD: [Signal; 33] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGILL,
    Signal::SIGTRAP,
    Signal::SIGABRT,
    Signal::SIGBUS,
    Signal::SIGFPE,
    Signal::SIGKILL,
    Signal::SIGUSR1,
    Signal::SIGSEGV,
    Signal::SIGUSR2,
    Signal::SIGPIPE,
    Signal::SIGALRM,
    Signal::SIGTERM,
    Signal::UNKNOWN,
    Signal::SIGCHLD,
    Signal::SIGCONT,
    Signal::SIGSTOP,
    Signal::SIGTSTP,
    Signal::SIGTTIN,
    Signal::SIGTTOU,
    Signal::SIGURG,
    Signal::SIGXCPU,
    Signal::SIGXFSZ,
    Signal::SIGVTALRM,
    Signal::SIGPROF,
    Signal::SIGWINCH,
    Signal::SIGIO,
    Signal::SIGPWR,
    Signal::SIGSYS,
    Signal::SIG32,
    Signal::SIG33,
];

pub(super) fn from_linux(number: u8) -> Signal {
    match number {
        1..=33 => STANDARD[usize::from(number) - 1],
        34..=63 => Signal(Signal::SIG33.0 + number - 33),
        64 => Signal::SIG64,
        _ => Signal::UNKNOWN,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signals_keep_their_names() {
        let names = [7, 17, 31, 63].map(from_linux);
        assert_eq!(
            names,
            [
                Signal::SIGBUS,
                Signal::SIGCHLD,
                Signal::SIGSYS,
                Signal::SIG63
            ]
        );
    }
}
