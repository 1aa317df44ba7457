//! The host's cores, which the producer and its runners share with the producer's *helpers*: the threads that commit
//! memory, and copy and store checkpoints.
//!
//! A runner that finds a helper on its core waits for a whole time slice. So helpers keep off the producer's core, and
//! the runner joins the producer there while they need all others.

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};
use std::{
    cell::Cell,
    sync::{
        Arc,
        atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed},
    },
};

pub(crate) const THIS_THREAD: Pid = Pid::from_raw(0);
/// In the place of a core, until a runner has run.
const NO_CORE: usize = usize::MAX;

thread_local! {
    static AVOIDED: Cell<usize> = const { Cell::new(NO_CORE) };
}

pub struct Cores {
    /// Those that the user allows. `None` if that is one.
    pub(crate) allowed: Option<CpuSet>,
    /// How many there are beside the producer's and a runner's, less the helpers that have work.
    spare: AtomicIsize,
    producer: AtomicUsize,
}

/// Stands for one thread.
pub struct Helper {
    cores: Arc<Cores>,
    tasks: AtomicUsize,
}

/// Work for a helper, from when it is handed over until it is done.
pub struct Task(Arc<Helper>);

impl Cores {
    pub fn of_this_thread() -> Arc<Self> {
        Self::counting(std::thread::available_parallelism().map_or(1, usize::from))
    }

    pub(crate) fn counting(count: usize) -> Arc<Self> {
        Arc::new(Self {
            allowed: (sched_getaffinity(THIS_THREAD).ok()).filter(|_| count > 1),
            spare: AtomicIsize::new(count as isize - 2),
            producer: AtomicUsize::new(NO_CORE),
        })
    }

    pub fn helper(self: &Arc<Self>) -> Arc<Helper> {
        Arc::new(Helper {
            cores: self.clone(),
            tasks: AtomicUsize::new(0),
        })
    }

    pub(crate) fn has_one_for_a_runner(&self) -> bool {
        self.spare.load(Relaxed) >= 0
    }

    pub(crate) fn note_producer(&self, core: usize) {
        self.producer.store(core, Relaxed);
    }

    pub(crate) fn all_but(&self, core: usize) -> Option<CpuSet> {
        let mut others = self.allowed?;
        others.unset(core).ok().map(|()| others)
    }
}

impl Helper {
    pub fn task(self: &Arc<Self>) -> Task {
        if self.tasks.fetch_add(1, Relaxed) == 0 {
            self.cores.spare.fetch_sub(1, Relaxed);
        }
        Task(self.clone())
    }
}

impl Task {
    /// Does the work, on the helper's thread. A host that does not let a thread choose its core loses only speed.
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        let core = self.0.cores.producer.load(Relaxed);
        if AVOIDED.replace(core) != core
            && let Some(others) = self.0.cores.all_but(core)
        {
            _ = sched_setaffinity(THIS_THREAD, &others);
        }
        work()
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        if self.0.tasks.fetch_sub(1, Relaxed) == 1 {
            self.0.cores.spare.fetch_add(1, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_helper_takes_one_core_however_many_tasks_it_has() {
        let cores = Cores::counting(3);
        let (first, second) = (cores.helper(), cores.helper());
        let mut tasks = vec![first.task(), first.task()];
        assert!(cores.has_one_for_a_runner());
        let other = second.task();
        tasks.pop();
        assert!(!cores.has_one_for_a_runner());
        other.run(|| assert!(!cores.has_one_for_a_runner()));
        assert!(cores.has_one_for_a_runner());
    }

    #[test]
    fn a_task_runs_off_the_producers_core_if_there_is_another() {
        let cores = Cores::of_this_thread();
        let core = nix::sched::sched_getcpu().unwrap();
        cores.note_producer(core);
        let task = cores.helper().task();
        let helper = std::thread::spawn(|| task.run(|| sched_getaffinity(THIS_THREAD)));
        let used = helper.join().unwrap().unwrap();
        assert_eq!(used.is_set(core), Ok(cores.allowed.is_none()));
    }
}
