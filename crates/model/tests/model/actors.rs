use crate::support::*;
use tracefan_model::actor::{Context, Simulation, Summary, wait_any};
use tracefan_model::{Error, Failure, HostId};

/// Runs one actor on `b`. It gets the hosts `a` and `b`.
pub fn try_script<F>(
    xml: &str,
    script: impl FnOnce(Context, HostId, HostId) -> F,
) -> Result<Summary, Error>
where
    F: Future<Output = Result<(), Failure>> + 'static,
{
    let platform = platform(xml);
    let [a, b] = ["a", "b"].map(|name| platform.host(name).unwrap());
    let simulation = Simulation::new(&platform);
    simulation.spawn("script", b, |me| script(me, a, b));
    simulation.run()
}

/// As [`try_script`], and checks that the script came to its end. Returns the last date.
pub fn script<F>(xml: &str, script: impl FnOnce(Context, HostId, HostId) -> F) -> f64
where
    F: Future<Output = Result<(), Failure>> + 'static,
{
    let summary = try_script(xml, script).unwrap();
    assert!(
        summary.failures.iter().all(|it| it.0 != "script"),
        "{summary:?}"
    );
    summary.seconds
}

#[test]
fn a_flow_starts_when_both_sides_have_arrived_and_messages_keep_their_order() {
    script(&ideal_pair("", ""), async |me, a, _| {
        let inbox = me.mailbox("inbox");
        me.spawn("sender", a, async move |me| {
            let first = me.send(inbox, "first", 125e6);
            let second = me.send(inbox, "second", 250e6);
            first.await.and(second.await)
        });
        me.sleep(5.0).await?;
        assert_eq!((me.receive(inbox).await?, me.now()), ("first", 6.0));
        assert_eq!((me.receive(inbox).await?, me.now()), ("second", 8.0));
        Ok(())
    });
}

#[test]
fn operations_can_be_tested_and_raced() {
    script(&ideal_pair("", ""), async |me, _, _| {
        let operations = [me.sleep(3.0), me.compute(1e9)];
        assert!(!operations[1].is_done());
        assert_eq!((wait_any(&operations).await, me.now()), (Some(1), 1.0));
        assert!(operations[1].is_done() && !operations[0].is_done());
        assert_eq!(wait_any::<()>(&[]).await, None);
        Ok(())
    });
}

#[test]
fn a_timeout_fails_both_sides_and_leaves_the_mailbox_clean() {
    let summary = try_script(&ideal_pair("", ""), async |me, a, _| {
        let inbox = me.mailbox("inbox");
        assert_eq!(me.receive(inbox).timeout(1.0).await, Err(Failure::Timeout));
        me.spawn("slow", a, async move |me| me.send(inbox, 1, 1e12).await);
        assert_eq!(me.receive(inbox).timeout(1.0).await, Err(Failure::Timeout));
        me.spawn("quick", a, async move |me| me.send(inbox, 2, 125e6).await);
        assert_eq!(me.receive(inbox).timeout(9.0).await, Ok(2));
        Ok(())
    });
    let summary = summary.unwrap();
    assert_eq!(
        (summary.seconds, summary.failures),
        (3.0, vec![("slow".into(), Failure::Timeout)])
    );
}

#[test]
fn suspension_freezes_an_actor_and_killing_frees_its_core() {
    let end = script(&ideal_pair("", ""), async |me, a, _| {
        let worker = me.spawn("worker", a, async |me| me.compute(3e9).await);
        let hog = me.spawn("hog", a, async |me| me.compute(1e15).await);
        me.sleep(2.0).await?;
        me.kill(hog);
        me.suspend(worker);
        me.sleep(10.0).await?;
        me.resume(worker);
        me.join(hog).await?;
        me.join(worker).await
    });
    assert_eq!(end, 14.0);
}

#[test]
fn a_host_that_goes_off_takes_its_actors_and_their_flows() {
    let summary = try_script(
        &ideal_pair("", &trace("HOST_AVAIL", "a", "2 0")),
        async |me, a, _| {
            let inbox = me.mailbox("inbox");
            me.spawn("victim", a, async move |me| me.send(inbox, (), 1e12).await);
            assert_eq!(
                (me.receive(inbox).await, me.now()),
                (Err(Failure::HostOff), 2.0)
            );
            me.spawn("late", a, async |me| me.sleep(1.0).await);
            Ok(())
        },
    );
    assert_eq!(
        summary.unwrap().failures,
        ["victim", "late"].map(|name| (name.into(), Failure::HostOff))
    );
}

#[test]
fn a_deadlock_names_who_waits_for_what() {
    let xml = ideal_pair("", &trace("SPEED", "a", "PERIODICITY 1\n0 1\n0.5 0.5"));
    let error = try_script(&xml, async |me, a, _| {
        me.sleep(2.0).await?;
        me.join(me.spawn("listener", a, async |me| {
            me.receive(me.mailbox::<()>("void")).await
        }))
        .await
    });
    let expected = "deadlock at 2 s: `script` waits for `listener` to end; `listener` waits to receive from `void`";
    assert_eq!(error.unwrap_err().to_string(), expected);
}

#[test]
fn arguments_out_of_range_fail_the_operation() {
    script(&ideal_pair("", ""), async |me, _, _| {
        assert_eq!(
            [me.sleep(-1.0).await, me.compute(f64::NAN).await],
            [Err(Failure::OutOfRange); 2]
        );
        Ok(())
    });
}
