//! Who ran.

use crate::{harness::engines, recordings::recorded};
use std::collections::BTreeMap;
use tracefan_replay::{Error, Event, Interval, Privilege, Task, Trace};

const MARKS: u64 = 0x2000_0000;

#[test]
fn each_access_belongs_to_the_thread_that_made_it() {
    for engine in engines() {
        let (scratch, printed) = recorded("tasks", &format!("--engine {engine}"));
        let mut task = Task::default();
        let mut user = false;
        let mut marks = BTreeMap::new();
        let read = Trace::open(scratch.path("rec"))
            .unwrap()
            .for_each(|event| match event {
                Event::Task(new) => task = new.clone(),
                Event::Instruction(instruction) => user = instruction.privilege == Privilege::User,
                Event::Access(access) if user && (MARKS..MARKS + 24).contains(&access.address) => {
                    let ids = format!("{} {} {}", (access.address - MARKS) / 8, task.pid, task.tid);
                    *marks
                        .entry((ids, task.name.clone(), task.thread_name.clone()))
                        .or_insert(0) += 1;
                }
                _ => {}
            });
        read.unwrap();
        let mut ids: Vec<_> = printed.lines().collect();
        ids.sort_unstable();
        let odd = "<img src=x>;\x1b\"";
        let names = [("tasks", "tasks"), ("tasks", "worker"), (odd, odd)];
        let expected = ids
            .iter()
            .zip(names)
            .map(|(&ids, (name, thread))| ((ids.into(), name.into(), thread.into()), 300));
        assert_eq!(marks, expected.collect(), "{engine}");
    }
}

#[test]
fn each_interval_starts_with_the_task_that_the_one_before_ended_with() {
    let (scratch, _) = recorded("tasks", "");
    let trace = Trace::open(scratch.path("rec")).unwrap();
    let mut running = None;
    for interval in 0..trace.recording().intervals().unwrap() {
        let mut first = true;
        let read = trace.read_interval(Interval(interval), |batch| {
            batch.for_each(|event| {
                if let Event::Task(task) = event {
                    assert!(
                        !first || interval == 0 || running.as_ref() == Some(task),
                        "{running:?} {task:?}"
                    );
                    first = false;
                    running = Some(task.clone());
                }
                assert!(!first, "interval {interval} starts with {event:?}");
            });
            Ok::<_, Error>(())
        });
        read.unwrap();
    }
}
