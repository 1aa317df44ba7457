//! The text of a JSON file, with spaces in place of its comments.

use super::{count_lines, text::TextFile};
use crate::error::{Error, Result};
use json_comments::{CommentSettings, StripComments};
use std::{cell::RefCell, io, io::Read, rc::Rc};

/// The piece that the stripper is reading.
#[derive(Clone, Default)]
struct Piece(Rc<RefCell<io::Cursor<String>>>);

impl Read for Piece {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.borrow_mut().read(into)
    }
}

pub struct Uncommented<'a> {
    pub file: TextFile<'a>,
    piece: Piece,
    stripper: StripComments<Piece>,
}

impl<'a> Uncommented<'a> {
    pub fn new(file: TextFile<'a>) -> Self {
        let piece = Piece::default();
        let stripper = CommentSettings::c_style().strip_comments(piece.clone());
        Self {
            file,
            piece,
            stripper,
        }
    }

    /// Appends the next piece. Returns `false` if the file had ended before.
    pub fn append_to(&mut self, text: &mut String) -> Result<bool> {
        let Some(piece) = self.file.next_piece()? else {
            return Ok(false);
        };
        let mut stripped = vec![0; piece.len()];
        self.piece.0.replace(io::Cursor::new(piece));
        let read = self.stripper.read_exact(&mut stripped);
        let piece = self.piece.0.take().into_inner();
        let pairs = stripped.iter_mut().zip(piece.as_bytes());
        if read.is_err() {
            // It has stopped right after the last byte that it blanked.
            let slash = pairs
                .enumerate()
                .rfind(|(_, (new, old))| new != old)
                .map_or(0, |it| it.0);
            let line = self.file.line() - count_lines(piece.get(slash..).unwrap_or_default());
            return Err(Error::at_line(
                self.file.path,
                line,
                "a `/` that starts no comment",
            ));
        }
        // It blanks the ends of a comment's lines too, and errors count by them.
        pairs.for_each(|(new, &old)| *new = if old == b'\n' { old } else { *new });
        let stripped =
            String::from_utf8(stripped).map_err(|it| Error::in_file(self.file.path, it))?;
        text.push_str(&stripped);
        Ok(true)
    }
}
