//! A result as people read it.

use tracefan_text::words::printable;

/// A table ends after this many rows. The JSON has all.
const ROWS: usize = 15;

pub struct Table {
    pub title: String,
    /// The names of the columns.
    pub head: String,
    /// The most telling first.
    pub rows: Vec<String>,
}

impl Table {
    /// Starts with an empty line. Names from the guest cannot steer the terminal.
    pub fn lines(self) -> impl Iterator<Item = String> {
        let left_out = self.rows.len().saturating_sub(ROWS);
        let mut lines = vec![String::new(), self.title, self.head];
        lines.extend(self.rows.into_iter().take(ROWS));
        if left_out > 0 {
            lines.push(format!("... and {left_out} more; --json has all"));
        }
        lines.into_iter().map(|line| printable(&line))
    }
}
