//! Works on pieces in parallel, and joins them in the order in which they came.
//!
//! The thread that submits them is one of the jobs: it works on a piece whenever the others have enough. So N jobs
//! keep N cores busy, and only a few pieces for each are ever in memory.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
    thread,
};

/// For each job, how many pieces may be on their way.
const PIECES_PER_JOB: u64 = 3;

type Work<'a, P> = &'a (dyn Fn(&mut P) -> io::Result<()> + Sync);
type Join<'a, P> = &'a mut (dyn FnMut(&mut P) -> io::Result<()> + Send);

pub struct Pool<'a, P> {
    jobs: usize,
    work: Work<'a, P>,
    join: Mutex<Join<'a, P>>,
    state: Mutex<State<P>>,
    changed: Condvar,
}

struct State<P> {
    /// By their numbers: those that wait for work, and those that wait for their turn.
    waiting: VecDeque<(u64, P)>,
    done: BTreeMap<u64, P>,
    /// Those that were joined, whose memory can be used again.
    spare: Vec<P>,
    submitted: u64,
    joined: u64,
    /// Until the submitter has been told.
    error: Option<io::Error>,
    has_ended: bool,
}

type Locked<'a, P> = MutexGuard<'a, State<P>>;

/// Ends the pool however its thread ends, so that no other waits for ever after a panic.
struct EndOnDrop<'a, 'b, P>(&'a Pool<'b, P>);

impl<P> Drop for EndOnDrop<'_, '_, P> {
    fn drop(&mut self) {
        self.0.lock().has_ended = true;
        self.0.changed.notify_all();
    }
}

impl<P> Pool<'_, P> {
    fn lock(&self) -> Locked<'_, P> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<'a, P: Default + Send> Pool<'a, P> {
    /// Lets `submitter` use a pool. Pieces that it has not waited for with [`Self::drain`] may be dropped.
    pub fn run<T>(
        jobs: usize,
        work: Work<'a, P>,
        join: Join<'a, P>,
        submitter: impl FnOnce(&Self) -> T,
    ) -> io::Result<T> {
        let pool = Self {
            jobs,
            work,
            join: Mutex::new(join),
            state: Mutex::new(State {
                waiting: VecDeque::new(),
                done: BTreeMap::new(),
                spare: Vec::new(),
                submitted: 0,
                joined: 0,
                error: None,
                has_ended: false,
            }),
            changed: Condvar::new(),
        };
        thread::scope(|scope| {
            let _end = EndOnDrop(&pool);
            for _ in 1..jobs {
                let builder = thread::Builder::new().name("formatter".into());
                builder.spawn_scoped(scope, || pool.help())?;
            }
            Ok(submitter(&pool))
        })
    }

    /// A piece that was used before, or a new one.
    pub fn spare(&self) -> P {
        self.lock().spare.pop().unwrap_or_default()
    }

    /// Fails if any earlier piece has.
    pub fn submit(&self, piece: P) -> io::Result<()> {
        let mut state = self.lock();
        let number = state.submitted;
        state.submitted += 1;
        state.waiting.push_back((number, piece));
        self.changed.notify_all();
        // While this thread works on a piece, each of the others needs one, and one may need two.
        let reserve = if self.jobs == 1 { 0 } else { self.jobs };
        let room = PIECES_PER_JOB * self.jobs as u64;
        self.work_until(state, |state| {
            state.waiting.len() <= reserve && state.submitted - state.joined < room
        })
    }

    /// Waits until all pieces have been joined.
    pub fn drain(&self) -> io::Result<()> {
        self.work_until(self.lock(), |state| state.joined == state.submitted)
    }

    fn help(&self) {
        let _end = EndOnDrop(self);
        let mut state = self.lock();
        while !state.has_ended {
            state = self.work_or_wait(state);
        }
    }

    fn work_until<'s>(
        &'s self,
        mut state: Locked<'s, P>,
        is_enough: impl Fn(&State<P>) -> bool,
    ) -> io::Result<()> {
        while !state.has_ended {
            if is_enough(&state) {
                return Ok(());
            }
            state = self.work_or_wait(state);
        }
        let error = state.error.take();
        Err(error.unwrap_or_else(|| io::Error::other("the export has ended")))
    }

    fn work_or_wait<'s>(&'s self, mut state: Locked<'s, P>) -> Locked<'s, P> {
        let Some((number, piece)) = state.waiting.pop_front() else {
            return self
                .changed
                .wait(state)
                .unwrap_or_else(PoisonError::into_inner);
        };
        drop(state);
        let result = self.complete(number, piece);
        let mut state = self.lock();
        if let Err(error) = result
            && !state.has_ended
        {
            state.error = Some(error);
            state.has_ended = true;
            self.changed.notify_all();
        }
        state
    }

    /// Works on a piece, and then joins all whose turn has come.
    fn complete(&self, number: u64, mut piece: P) -> io::Result<()> {
        (self.work)(&mut piece)?;
        let mut state = self.lock();
        state.done.insert(number, piece);
        loop {
            // While one thread joins a piece, the others find none with this number.
            let next = state.joined;
            let Some(mut piece) = state.done.remove(&next) else {
                return Ok(());
            };
            drop(state);
            (self.join.lock().unwrap_or_else(PoisonError::into_inner))(&mut piece)?;
            state = self.lock();
            state.joined += 1;
            state.spare.push(piece);
            self.changed.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    fn square(number: &mut u64) -> io::Result<()> {
        thread::sleep(Duration::from_micros(*number * 37 % 200));
        *number *= *number;
        Ok(())
    }

    fn submit_all(pool: &Pool<u64>) -> io::Result<()> {
        for number in 0..200 {
            pool.submit(number)?;
            let state = pool.lock();
            assert!(state.submitted - state.joined < PIECES_PER_JOB * pool.jobs as u64);
        }
        pool.drain()
    }

    #[test]
    fn pieces_are_joined_in_order_and_few_are_on_their_way() {
        for jobs in [1, 2, 5] {
            let mut joined = Vec::new();
            let mut join = |number: &mut u64| {
                joined.push(*number);
                Ok(())
            };
            Pool::run(jobs, &square, &mut join, submit_all)
                .unwrap()
                .unwrap();
            assert!(
                joined
                    .into_iter()
                    .eq((0..200).map(|number| number * number))
            );
        }
    }

    #[test]
    fn the_first_error_reaches_the_submitter() {
        for jobs in [1, 3] {
            let mut join = |number: &mut u64| match number {
                100 => Err(io::ErrorKind::BrokenPipe.into()),
                _ => Ok(()),
            };
            let result = Pool::run(jobs, &square, &mut join, submit_all).unwrap();
            assert_eq!(result.unwrap_err().kind(), io::ErrorKind::BrokenPipe);
        }
    }
}
