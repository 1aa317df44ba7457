//! The progress bar, which shows only on a terminal.

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    os::fd::AsFd,
    time::Duration,
};

#[derive(Clone)]
pub struct Progress(ProgressBar);

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template)
        .expect("the templates are valid")
        .progress_chars("=> ")
}

impl Progress {
    pub fn new() -> Self {
        let bar = ProgressBar::no_length()
            .with_style(style("{spinner} {msg} {elapsed}"))
            .with_message("starting the guest");
        bar.enable_steady_tick(Duration::from_millis(200));
        Self(bar)
    }

    pub fn recording(&self, replaying: bool) {
        self.0.set_style(style(if replaying {
            "{spinner} recording {elapsed}, {pos} intervals replayed"
        } else {
            "{spinner} recording {elapsed}"
        }));
    }

    pub fn replaying(&self, intervals: usize) {
        self.0.set_length(intervals as u64);
        self.0.set_style(style(
            "replaying [{bar:30}] {pos}/{len} intervals, {eta} left",
        ));
        if self.0.is_hidden() {
            self.0.set_draw_target(ProgressDrawTarget::stderr());
        }
    }

    pub fn interval_done(&self) {
        self.0.inc(1);
    }

    /// Runs `print` with the bar out of the way.
    pub fn around(&self, print: impl FnOnce()) {
        self.0.suspend(print);
    }

    pub fn finish(&self) {
        self.0.finish_and_clear();
    }

    /// One of our own streams, unbuffered, for the guest's command to write to.
    pub fn passthrough(&self, stream: impl AsFd) -> io::Result<Box<dyn Write + Send>> {
        let file = File::from(stream.as_fd().try_clone_to_owned()?);
        Ok(Box::new(Passthrough {
            bar: file.is_terminal().then(|| self.0.clone()),
            file,
        }))
    }
}

/// Once the command writes to the terminal, the bar stays away until it has ended: it would draw over
/// unfinished lines.
struct Passthrough {
    file: File,
    bar: Option<ProgressBar>,
}

impl Write for Passthrough {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(bar) = self.bar.take() {
            bar.set_draw_target(ProgressDrawTarget::hidden());
            if io::stderr().is_terminal() {
                io::stderr().write_all(b"\r\x1b[2K")?;
            }
        }
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
