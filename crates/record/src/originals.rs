//! What frames held before the interpreter first wrote to them, for as long as a landmark needs to know.

use rustc_hash::FxHashMap;
use std::{cell::RefCell, rc::Rc};
use tracefan_cpu::{Frame, Page, Ram};

pub(crate) type Pages = FxHashMap<Frame, Box<Page>>;

struct Keeping {
    pages: Pages,
    limit: usize,
}

/// Shared between the producer and the CPU's pager.
#[derive(Clone, Default)]
pub(crate) struct Originals(Rc<RefCell<Option<Keeping>>>);

impl Originals {
    /// Keeps up to `limit` pages. The CPU's tracking of frames must have just started afresh, so that the
    /// pager sees each first write.
    pub fn start(&self, limit: usize) {
        let pages = Pages::default();
        self.0.replace(Some(Keeping { pages, limit }));
    }

    /// For the pager.
    pub fn before_write(&self, ram: &Ram, frame: Frame) {
        if let Some(Keeping { pages, limit }) = &mut *self.0.borrow_mut()
            && pages.len() < *limit
        {
            pages.insert(frame, Box::new(ram.page(frame)));
        }
    }

    pub fn count(&self) -> usize {
        let keeping = self.0.borrow();
        keeping.as_ref().map_or(0, |keeping| keeping.pages.len())
    }

    pub fn finish(&self) -> Pages {
        self.0
            .take()
            .map(|keeping| keeping.pages)
            .unwrap_or_default()
    }
}
