//! The dispatch of intervals to Slurm, as actors.
//!
//! The dispatcher sends an array with a task for each waiting interval. A task replays, writes a
//! receipt to the shared file system and leaves the queue, unless a failure ends it at any point
//! before. In each round the dispatcher asks whether the array is still in the queue, and then
//! collects receipts. Once it is not, the intervals without a receipt go out again, up to a limit.

use std::cell::RefCell;
use std::rc::Rc;
use tracefan_model::actor::{ActorId, Context, Simulation};
use tracefan_model::{Failure, Platform};

const MAX_TRIES: u32 = 2;
const PLATFORM: &str = r#"<platform version="4.1">
  <zone id="cluster" routing="None"><host id="node" speed="1Gf" core="8"/></zone>
</platform>"#;

#[derive(Clone, Copy)]
pub struct Protocol {
    pub intervals: usize,
    /// How many tasks may get lost.
    pub failures: usize,
    /// The planted bug.
    pub is_hasty: bool,
}

/// What the actors share: the file system, and Slurm's queue.
struct Cluster {
    receipts: Vec<bool>,
    /// The task of each interval, while it is in the queue.
    queue: Vec<Option<ActorId>>,
}

/// An actor's access to the cluster. It tells the checker what it touches.
#[derive(Clone)]
struct Client {
    me: Context,
    cluster: Rc<RefCell<Cluster>>,
}

impl Client {
    fn has_receipt(&self, interval: usize) -> bool {
        self.me.touch(&format!("receipt {interval}"));
        self.cluster.borrow().receipts[interval]
    }

    fn write_receipt(&self, interval: usize) {
        assert!(
            !self.has_receipt(interval),
            "interval {interval} is replayed twice"
        );
        self.cluster.borrow_mut().receipts[interval] = true;
    }

    fn task_of(&self, interval: usize) -> Option<ActorId> {
        self.me.touch(&format!("queue {interval}"));
        self.cluster.borrow().queue[interval]
    }

    fn tasks_of(&self, array: &[usize]) -> Vec<ActorId> {
        array.iter().filter_map(|&it| self.task_of(it)).collect()
    }

    fn set_task(&self, interval: usize, task: Option<ActorId>) {
        self.me.touch(&format!("queue {interval}"));
        self.cluster.borrow_mut().queue[interval] = task;
    }

    fn submit(&self, interval: usize) {
        let cluster = self.cluster.clone();
        let task = self.me.spawn(
            &format!("task {interval}"),
            self.me.place(),
            async move |me| {
                let client = Client { me, cluster };
                client.me.compute(10e9).await?;
                client.write_receipt(interval);
                client.me.sleep(0.1).await?;
                client.set_task(interval, None);
                Ok(())
            },
        );
        self.set_task(interval, Some(task));
    }

    /// Returns the intervals of the array that were lost.
    async fn follow(&self, mut open: Vec<usize>, is_hasty: bool) -> Result<Vec<usize>, Failure> {
        let array = open.clone();
        loop {
            // Asking for the queue and listing the receipts both take time.
            let tasks = if is_hasty {
                open.retain(|&interval| !self.has_receipt(interval));
                self.me.sleep(0.01).await?;
                self.tasks_of(&array)
            } else {
                let tasks = self.tasks_of(&array);
                self.me.sleep(0.01).await?;
                open.retain(|&interval| !self.has_receipt(interval));
                tasks
            };
            if tasks.is_empty() {
                return Ok(open);
            }
            // The real one polls. The rounds that see nothing new are left out, so that runs end.
            for task in tasks {
                self.me.join(task).await?;
            }
        }
    }

    async fn dispatch(self, protocol: Protocol) -> Result<(), Failure> {
        let mut waiting: Vec<_> = (0..protocol.intervals).collect();
        for _ in 0..MAX_TRIES {
            for &interval in &waiting {
                self.submit(interval);
            }
            waiting = self.follow(waiting, protocol.is_hasty).await?;
            if waiting.is_empty() {
                break;
            }
        }
        for interval in 0..protocol.intervals {
            let is_given_up = waiting.contains(&interval);
            assert!(
                self.has_receipt(interval) != is_given_up,
                "interval {interval} is misreported"
            );
        }
        assert!(
            waiting.len() * MAX_TRIES as usize <= protocol.failures,
            "an interval is given up before it has had its tries"
        );
        Ok(())
    }

    /// Each failure ends an interval's task, if it has one just then. The first ones all hit interval 0.
    async fn fail_nodes(self, protocol: Protocol) -> Result<(), Failure> {
        for failure in 0..protocol.failures {
            self.me.sleep(60.0).await?;
            let interval = failure / MAX_TRIES as usize % protocol.intervals;
            if let Some(task) = self.task_of(interval) {
                self.me.kill(task);
                self.set_task(interval, None);
            }
        }
        Ok(())
    }
}

impl Protocol {
    pub fn build(self) -> Simulation {
        let platform =
            Platform::parse(PLATFORM, "cluster.xml".as_ref()).expect("it is well-formed");
        let node = platform.host("node").expect("it has this host");
        let cluster = Rc::new(RefCell::new(Cluster {
            receipts: vec![false; self.intervals],
            queue: vec![None; self.intervals],
        }));
        let client = |me| Client {
            me,
            cluster: cluster.clone(),
        };
        let simulation = Simulation::new(&platform);
        simulation.spawn("dispatcher", node, |me| client(me).dispatch(self));
        simulation.spawn("failures", node, |me| client(me).fail_nodes(self));
        simulation
    }
}
