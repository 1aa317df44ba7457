//! A binary heap of dates in which each key has at most one entry, which can be moved.

#[derive(Debug, Default)]
pub struct Calendar {
    heap: Vec<(f64, usize)>,
    /// By key.
    positions: Vec<u32>,
}

const ABSENT: u32 = u32::MAX;

impl Calendar {
    pub fn first_date(&self) -> Option<f64> {
        self.heap.first().map(|entry| entry.0)
    }

    /// Removes and returns the earliest key, if it is due by `date`.
    pub fn pop_due(&mut self, date: f64) -> Option<usize> {
        let &(_, key) = self.heap.first().filter(|entry| entry.0 <= date)?;
        self.remove(key);
        Some(key)
    }

    /// A date that is not finite never comes, and removes the entry.
    pub fn set(&mut self, key: usize, date: f64) {
        if !date.is_finite() {
            self.remove(key);
            return;
        }
        if self.positions.len() <= key {
            self.positions.resize(key + 1, ABSENT);
        }
        let position = match self.positions[key] {
            ABSENT => {
                self.heap.push((date, key));
                self.heap.len() - 1
            }
            position => position as usize,
        };
        self.sift(position, (date, key));
    }

    /// Returns the date that the key had.
    pub fn remove(&mut self, key: usize) -> Option<f64> {
        let position = std::mem::replace(self.positions.get_mut(key)?, ABSENT) as usize;
        let date = self.heap.get(position)?.0;
        let last = self.heap.pop()?;
        if position < self.heap.len() {
            self.sift(position, last);
        }
        Some(date)
    }

    /// Puts `entry` where it belongs, starting from the hole at `position`.
    fn sift(&mut self, mut position: usize, entry: (f64, usize)) {
        while position > 0 && entry.0 < self.heap[(position - 1) / 2].0 {
            self.put(position, self.heap[(position - 1) / 2]);
            position = (position - 1) / 2;
        }
        while 2 * position + 1 < self.heap.len() {
            let mut child = 2 * position + 1;
            child += usize::from(
                self.heap
                    .get(child + 1)
                    .is_some_and(|right| right.0 < self.heap[child].0),
            );
            if self.heap[child].0 >= entry.0 {
                break;
            }
            self.put(position, self.heap[child]);
            position = child;
        }
        self.put(position, entry);
    }

    fn put(&mut self, position: usize, entry: (f64, usize)) {
        self.heap[position] = entry;
        self.positions[entry.1] = position as u32;
    }
}
