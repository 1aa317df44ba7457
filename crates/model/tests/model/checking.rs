//! The model checker.

#[path = "../../examples/dispatch/protocol.rs"]
mod protocol;

use crate::support::*;
use protocol::Protocol;
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use tracefan_model::actor::check::{Checker, CounterExample, Report, Verdict, replay};
use tracefan_model::actor::{ActorId, Context, Simulation, wait_any};
use tracefan_model::{Failure, HostId, mpi};

fn simulation() -> (Simulation, HostId) {
    thread_local!(static PLATFORM: tracefan_model::Platform = platform(&ideal_pair("", "")));
    PLATFORM.with(|platform| (Simulation::new(platform), platform.host("a").unwrap()))
}

fn check(reduces: bool, build: impl Fn() -> Simulation) -> Report {
    let mut checker = Checker::default();
    checker.reduces = reduces;
    checker.check(build).unwrap()
}

#[track_caller]
fn violation(report: Report) -> CounterExample {
    match report.verdict {
        Verdict::Violated(example) => *example,
        verdict => panic!("{verdict:?}"),
    }
}

fn dispatch(intervals: usize, failures: usize, is_hasty: bool) -> impl Fn() -> Simulation {
    let protocol = Protocol {
        intervals,
        failures,
        is_hasty,
    };
    move || protocol.build()
}

#[test]
fn a_planted_race_escapes_the_simulation_but_not_the_checker() {
    let hasty = dispatch(2, 2, true);
    assert_eq!(hasty().run().unwrap().failures, []);
    let example = violation(check(true, &hasty));
    assert!(example.fault.contains("is misreported"), "{example}");
    let schedule = example.schedule.to_string().parse().unwrap();
    assert_eq!(replay(hasty(), &schedule).unwrap(), Some(example));
}

#[test]
fn our_dispatch_survives_lost_tasks() {
    assert_eq!(check(true, dispatch(2, 2, false)).verdict, Verdict::Holds);
}

#[test]
fn the_reduction_explores_fewer_states() {
    let [reduced, full] = [true, false].map(|reduces| check(reduces, dispatch(1, 1, false)));
    assert_eq!([&reduced.verdict, &full.verdict], [&Verdict::Holds; 2]);
    assert!(
        10 * reduced.states < full.states,
        "{reduced:?} against {full:?}"
    );
}

#[test]
fn a_deadlock_that_needs_a_late_message_is_found() {
    let build = || {
        let (simulation, host) = simulation();
        let [requests, replies] =
            ["requests", "replies"].map(|name| simulation.mailbox::<()>(name));
        simulation.spawn("server", host, async move |me| {
            me.receive(requests).timeout(60.0).await?;
            me.send(replies, (), 1.0).await
        });
        simulation.spawn("client", host, async move |me| {
            let _ = me.send(requests, (), 1.0).timeout(120.0).await;
            me.receive(replies).await
        });
        simulation
    };
    assert!(build().run().is_ok());
    let example = violation(check(true, build));
    assert_eq!(
        example.fault,
        "deadlock: `client` waits to receive from `replies`"
    );
}

#[test]
fn a_receive_from_any_rank_may_get_either_message() {
    let build = || {
        let (simulation, host) = simulation();
        mpi::launch(&simulation, [host; 3], async |me| {
            if me.number() > 0 {
                me.context().compute(me.number() as f64 * 1e9).await?;
                return me.send(0, 0, 8).await;
            }
            assert_eq!(me.receive(None, None).await?.source, 1, "out of order");
            me.receive(None, None).await.map(drop)
        });
        simulation
    };
    assert!(build().run().is_ok());
    assert!(violation(check(true, build)).fault.contains("out of order"));
}

#[test]
fn a_search_that_cannot_end_says_so() {
    let build = || {
        let (simulation, host) = simulation();
        simulation.spawn("clock", host, async |me| {
            loop {
                me.sleep(1.0).await?;
            }
        });
        simulation
    };
    assert_eq!(check(true, build).verdict, Verdict::Incomplete);
    let error = replay(build(), &"0,7".parse().unwrap()).unwrap_err();
    assert!(
        error.to_string().contains("step 2 of the schedule, `7`"),
        "{error}"
    );
}

/// One of the things that an actor can do, picked by `code`. None blocks for ever.
async fn act(
    me: &Context,
    code: u64,
    own: u64,
    first_actor: Option<ActorId>,
) -> Result<u64, Failure> {
    let mailbox = |choice: u64| me.mailbox::<u64>(["x", "y", "x"][choice as usize % 3]);
    match (code % 8, first_actor) {
        (3 | 4, _) => me.receive(mailbox(code / 8)).timeout(1.0).await,
        (5, _) => {
            let mut receives = vec![me.receive(mailbox(0)), me.receive(mailbox(code / 8))];
            me.sleep(1.0).await?;
            if !receives.iter().any(|it| it.is_done()) {
                return Err(Failure::Timeout);
            }
            let done = wait_any(&receives).await.unwrap();
            receives.swap_remove(done).await
        }
        (6, Some(other)) => {
            me.suspend(other);
            me.sleep(1.0).await?;
            me.resume(other);
            Ok(0)
        }
        (7, Some(other)) => {
            me.kill(other);
            Ok(0)
        }
        _ => me
            .send(mailbox(code / 8), own, 1.0)
            .timeout(1.0)
            .await
            .map(|()| 0),
    }
}

/// What three actors have seen. It is dropped with the last of them.
struct Outcome {
    has_killer: bool,
    results: RefCell<[Option<Result<u64, Failure>>; 3]>,
    all: Rc<RefCell<BTreeSet<String>>>,
}

impl Drop for Outcome {
    fn drop(&mut self) {
        let results = self.results.borrow();
        // The reduction abandons runs half way. Otherwise only a kill leaves an actor without a result.
        if results[usize::from(self.has_killer)..]
            .iter()
            .all(Option::is_some)
        {
            self.all.borrow_mut().insert(format!("{results:?}"));
        }
    }
}

/// The outcomes of a random program, over all orders.
fn outcomes(seed: u64, reduces: bool) -> BTreeSet<String> {
    let all = Rc::new(RefCell::new(BTreeSet::new()));
    let report = check(reduces, || {
        let (simulation, host) = simulation();
        let code = |own: u64| (seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (20 + 10 * own)) % 24;
        let outcome = Rc::new(Outcome {
            has_killer: (1..3).any(|own| code(own) % 8 == 7),
            results: RefCell::default(),
            all: all.clone(),
        });
        let mut first_actor = None;
        for own in 0..3 {
            let code = code(own);
            let outcome = outcome.clone();
            let actor = simulation.spawn("actor", host, async move |me| {
                let result = act(&me, code, own, first_actor).await;
                outcome.results.borrow_mut()[own as usize] = Some(result);
                Ok(())
            });
            first_actor.get_or_insert(actor);
        }
        simulation
    });
    assert_eq!(report.verdict, Verdict::Holds, "seed {seed}");
    all.take()
}

#[test]
fn the_reduction_loses_no_outcome() {
    let mut varied = 0;
    for seed in 1..=24 {
        let full = outcomes(seed, false);
        assert_eq!(outcomes(seed, true), full, "seed {seed}");
        varied += usize::from(full.len() > 1);
    }
    assert!(varied >= 6, "only {varied} programs have several outcomes");
}
