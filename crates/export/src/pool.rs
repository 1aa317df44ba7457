//! Works on orders in parallel, and joins the resulting pieces in the sequence in which the orders came.
//!
//! The thread that submits them is one of the jobs: it works on an order whenever the others have enough. So N jobs
//! keep N cores busy, and only a few orders and pieces for each are ever in memory.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
    thread,
};

/// The number of the job that submits.
const SUBMITTER: usize = 0;

type Work<'a, O, P> = &'a (dyn Fn(&mut O, &mut P) -> io::Result<()> + Sync);
type Join<'a, P> = &'a mut (dyn FnMut(&mut P) -> io::Result<()> + Send);

#[derive(Clone, Copy)]
pub struct Crew {
    pub jobs: usize,
    /// For each job, so many orders wait before the submitter works on one. They must last while it prepares more.
    pub backlog: usize,
}

impl Crew {
    /// While the submitter works on an order, each of the others needs one, and one may need two.
    fn most_waiting(self) -> usize {
        if self.jobs == 1 {
            return 0;
        }
        self.backlog * self.jobs
    }

    /// Of the orders that are not joined yet.
    fn most_open(self) -> usize {
        (self.backlog + 2) * self.jobs
    }
}

pub struct Pool<'a, O, P> {
    crew: Crew,
    work: Work<'a, O, P>,
    join: Mutex<Join<'a, P>>,
    state: Mutex<State<O, P>>,
    changed: Condvar,
}

struct State<O, P> {
    /// By their numbers: the orders that wait for work, and the pieces that wait for their turn, each with its job.
    waiting: VecDeque<(usize, O)>,
    done: BTreeMap<usize, (usize, P)>,
    /// What was used before. Each job keeps its own pieces, whose memory is in its core's cache.
    spare_orders: Vec<O>,
    spare_pieces: BTreeMap<usize, Vec<P>>,
    submitted: usize,
    joined: usize,
    /// How many jobs wait for a change.
    idle: usize,
    /// Until the submitter has been told.
    error: Option<io::Error>,
    has_ended: bool,
}

type Locked<'a, O, P> = MutexGuard<'a, State<O, P>>;

/// Ends the pool however its thread ends, so that no other waits for ever after a panic.
struct EndOnDrop<'a, 'b, O, P>(&'a Pool<'b, O, P>);

impl<O, P> Drop for EndOnDrop<'_, '_, O, P> {
    fn drop(&mut self) {
        self.0.lock().has_ended = true;
        self.0.changed.notify_all();
    }
}

impl<O, P> Pool<'_, O, P> {
    fn lock(&self) -> Locked<'_, O, P> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waking nobody would cost a system call too.
    fn wake_idle(&self, state: &State<O, P>) {
        if state.idle > 0 {
            self.changed.notify_all();
        }
    }
}

impl<'a, O: Default + Send, P: Default + Send> Pool<'a, O, P> {
    /// Lets `submitter` use a pool. Orders that it has not waited for with [`Self::drain`] may be dropped.
    pub fn run<T>(
        crew: Crew,
        work: Work<'a, O, P>,
        join: Join<'a, P>,
        submitter: impl FnOnce(&Self) -> T,
    ) -> io::Result<T> {
        let pool = &Self {
            crew,
            work,
            join: Mutex::new(join),
            state: Mutex::new(State {
                waiting: VecDeque::new(),
                done: BTreeMap::new(),
                spare_orders: Vec::new(),
                spare_pieces: BTreeMap::new(),
                submitted: 0,
                joined: 0,
                idle: 0,
                error: None,
                has_ended: false,
            }),
            changed: Condvar::new(),
        };
        thread::scope(|scope| {
            let _end = EndOnDrop(pool);
            for job in SUBMITTER + 1..crew.jobs {
                let builder = thread::Builder::new().name("formatter".into());
                builder.spawn_scoped(scope, move || pool.help(job))?;
            }
            Ok(submitter(pool))
        })
    }

    /// An order that was used before, or a new one.
    pub fn spare(&self) -> O {
        self.lock().spare_orders.pop().unwrap_or_default()
    }

    /// Fails if any earlier order has.
    pub fn submit(&self, order: O) -> io::Result<()> {
        let mut state = self.lock();
        let number = state.submitted;
        state.submitted += 1;
        state.waiting.push_back((number, order));
        self.wake_idle(&state);
        self.work_until(state, |state| {
            state.waiting.len() <= self.crew.most_waiting()
                && state.submitted - state.joined < self.crew.most_open()
        })
    }

    /// Waits until all pieces have been joined.
    pub fn drain(&self) -> io::Result<()> {
        self.work_until(self.lock(), |state| state.joined == state.submitted)
    }

    fn help(&self, job: usize) {
        let _end = EndOnDrop(self);
        let mut state = self.lock();
        while !state.has_ended {
            state = self.work_or_wait(job, state);
        }
    }

    fn work_until<'s>(
        &'s self,
        mut state: Locked<'s, O, P>,
        is_enough: impl Fn(&State<O, P>) -> bool,
    ) -> io::Result<()> {
        while !state.has_ended {
            if is_enough(&state) {
                return Ok(());
            }
            state = self.work_or_wait(SUBMITTER, state);
        }
        let error = state.error.take();
        Err(error.unwrap_or_else(|| io::Error::other("the export has ended")))
    }

    fn wait<'s>(&'s self, mut state: Locked<'s, O, P>) -> Locked<'s, O, P> {
        state.idle += 1;
        let woken = self.changed.wait(state);
        let mut state = woken.unwrap_or_else(PoisonError::into_inner);
        state.idle -= 1;
        state
    }

    fn work_or_wait<'s>(&'s self, job: usize, mut state: Locked<'s, O, P>) -> Locked<'s, O, P> {
        let Some((number, mut order)) = state.waiting.pop_front() else {
            return self.wait(state);
        };
        let spare = state.spare_pieces.get_mut(&job).and_then(Vec::pop);
        let mut piece = spare.unwrap_or_default();
        drop(state);
        let result = (self.work)(&mut order, &mut piece).and_then(|()| {
            let mut state = self.lock();
            state.spare_orders.push(order);
            state.done.insert(number, (job, piece));
            self.join_those_due(state)
        });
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

    fn join_those_due<'s>(&'s self, mut state: Locked<'s, O, P>) -> io::Result<()> {
        loop {
            // While one thread joins a piece, the others find none with this number.
            let next = state.joined;
            let Some((job, mut piece)) = state.done.remove(&next) else {
                return Ok(());
            };
            drop(state);
            (self.join.lock().unwrap_or_else(PoisonError::into_inner))(&mut piece)?;
            state = self.lock();
            state.joined += 1;
            state.spare_pieces.entry(job).or_default().push(piece);
            self.wake_idle(&state);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    fn square(number: &mut u64, squared: &mut u64) -> io::Result<()> {
        thread::sleep(Duration::from_micros(*number * 37 % 200));
        *squared = *number * *number;
        Ok(())
    }

    fn submit_all(pool: &Pool<u64, u64>) -> io::Result<()> {
        for number in 0..200 {
            pool.submit(number)?;
            let state = pool.lock();
            assert!(state.submitted - state.joined < 3 * pool.crew.jobs);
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
            Pool::run(Crew { jobs, backlog: 1 }, &square, &mut join, submit_all)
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
            let result =
                Pool::run(Crew { jobs, backlog: 1 }, &square, &mut join, submit_all).unwrap();
            assert_eq!(result.unwrap_err().kind(), io::ErrorKind::BrokenPipe);
        }
    }
}
