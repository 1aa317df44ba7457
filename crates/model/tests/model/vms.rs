use crate::actors::script;
use crate::support::*;
use std::{cell::Cell, rc::Rc};
use tracefan_model::actor::{ActorId, Context, Place, Vm};
use tracefan_model::vm::{MigrationReport, Strategy, VmSpec, VmState};
use tracefan_model::{Failure, HostId};

const GIB: f64 = (1u64 << 30) as f64;

fn boot(me: &Context, host: HostId, change: impl FnOnce(&mut VmSpec)) -> Vm {
    let vm = me.create_vm(host, VmSpec::default()).unwrap();
    vm.configure(change).and_then(|()| vm.start()).unwrap();
    vm
}

fn task(me: &Context, place: impl Into<Place>, flops: f64) -> ActorId {
    me.spawn("task", place, async move |me| me.compute(flops).await)
}

/// Tasks sized in proportion to their expected shares end together only if they get those shares.
fn assert_shares(priority: f64, shares: [f64; 4]) {
    script(&ideal_pair("", ""), async move |me, a, _| {
        let first = boot(&me, a, |spec| spec.priority = priority);
        let second = boot(&me, a, |_| {});
        let places: [Place; 4] = [(&first).into(), (&first).into(), (&second).into(), a.into()];
        for (place, share) in places.into_iter().zip(shares) {
            me.spawn("task", place, async move |me| {
                me.compute(share * 1e9).await.unwrap();
                assert_near(me.now(), 1.0, 1e-9);
                Ok(())
            });
        }
        Ok(())
    });
}

#[test]
fn hosts_are_shared_first_and_then_vms() {
    assert_shares(1.0, [1.0 / 6.0, 1.0 / 6.0, 1.0 / 3.0, 1.0 / 3.0]);
    assert_shares(2.0, [0.25; 4]);
}

#[test]
fn vms_pinned_to_one_core_share_it() {
    for (cores, expected) in [([0, 0], 2.0), ([0, 1], 1.0)] {
        let end = script(&ideal_pair(r#"core="2""#, ""), async move |me, a, _| {
            for core in cores {
                let vm = boot(&me, a, |spec| spec.affinity = vec![core]);
                assert_eq!(
                    vm.configure(|spec| spec.affinity = vec![2]),
                    Err(Failure::OutOfRange)
                );
                task(&me, &vm, 1e9);
            }
            Ok(())
        });
        assert_eq!(end, expected);
    }
}

#[test]
fn a_saved_vm_outlives_its_host_and_goes_on_elsewhere() {
    let end = script(
        &ideal_pair("", &trace("HOST_AVAIL", "a", "2 0")),
        async |me, a, b| {
            let saved = boot(&me, a, |_| {});
            let suspended = boot(&me, a, |_| {});
            task(&me, &saved, 3e9);
            me.sleep(1.0).await?;
            saved.save().and(suspended.suspend())?;
            me.sleep(4.0).await?;
            assert_eq!(
                [saved.state(), suspended.state()],
                [VmState::Saved, VmState::Off]
            );
            assert_eq!(
                [saved.restore(a), saved.resume()],
                [Err(Failure::HostOff), Err(Failure::VmState)]
            );
            saved.restore(b)
        },
    );
    assert_eq!(end, 7.0);
}

#[test]
fn a_vm_that_is_shut_down_gives_its_share_back() {
    let end = script(&ideal_pair("", ""), async |me, a, _| {
        let vm = boot(&me, a, |_| {});
        task(&me, &vm, 1e15);
        task(&me, a, 2e9);
        me.sleep(2.0).await?;
        vm.shut_down();
        vm.start()?;
        vm.destroy();
        assert_eq!(
            (vm.state(), vm.start()),
            (VmState::Destroyed, Err(Failure::VmOff))
        );
        Ok(())
    });
    assert_eq!(end, 3.0);
}

/// Migrates a VM that is busy for ever at this load, over an ideal link.
fn migrate(
    bandwidth: f64,
    ram: [f64; 2],
    dirtying: f64,
    load: f64,
) -> Result<MigrationReport, Failure> {
    let result = Rc::new(Cell::new(Err(Failure::Cancelled)));
    let out = result.clone();
    script(
        &pair_xml(IDEAL, "", &format!(r#"bandwidth="{bandwidth}""#), ""),
        async move |me, a, b| {
            let vm = boot(&me, a, |spec| {
                [spec.ram_bytes, spec.working_set_bytes] = ram;
                spec.dirty_bytes_per_second = dirtying;
                spec.bound = load * 1e9;
            });
            task(&me, &vm, 1e30);
            out.set(vm.migrate(b, Strategy::default()).await);
            assert_eq!(
                (vm.host(), vm.state()),
                (if out.get().is_ok() { b } else { a }, VmState::Running)
            );
            vm.destroy();
            Ok(())
        },
    );
    result.get()
}

#[test]
fn pre_copy_sends_dirtied_memory_again() {
    let report = migrate(125e6, [1e9; 2], 40e6, 1.0).unwrap();
    assert_near(report.seconds, 11.752, 5e-4);
    assert_near(report.bytes, 1469e6, 0.5e6);
    assert_eq!(report.rounds, 5);
    assert_near(report.downtime_seconds, 8.0 * 0.32f64.powi(5), 1e-6);
}

#[test]
fn pre_copy_stops_the_vm_at_the_threshold() {
    let rounds = |dirty: f64| migrate(125e6, [1e9, dirty], 40e6, 1.0).unwrap().rounds;
    assert_eq!([rounds(3.75e6), rounds(3.75e6 + 1.0)], [1, 2]);
}

#[test]
fn pre_copy_takes_longer_with_load_and_diverges_on_a_slow_link() {
    let ram = [2.0 * GIB, 1.8 * GIB];
    let dirtying = 60.0 * GIB / 1024.0;
    for (load, seconds) in [(0.0, 17.180), (0.6, 24.607), (1.0, 34.571)] {
        assert_near(
            migrate(125e6, ram, dirtying, load).unwrap().seconds,
            seconds,
            5e-4,
        );
    }
    for (bandwidth, first_diverging) in [(125e6 / 4.0, 0.6), (125e6 / 2.0, 1.0)] {
        for load in [0.0, 0.2, 0.4, 0.6, 0.8, 1.0] {
            let expected = (load >= first_diverging).then_some(Failure::Diverged);
            assert_eq!(
                migrate(bandwidth, ram, dirtying, load).err(),
                expected,
                "{bandwidth} B/s, load {load}"
            );
        }
    }
    assert!(
        migrate(125e6 / 2.0, ram, 60e6, 1.0).is_ok(),
        "60 decimal MB/s converge"
    );
}

#[test]
fn post_copy_sends_memory_once_and_slows_the_vm_meanwhile() {
    let end = script(&ideal_pair("", ""), async |me, a, b| {
        let vm = boot(&me, a, |spec| {
            (spec.ram_bytes, spec.dirty_bytes_per_second) = (1e9, 1e12)
        });
        task(&me, &vm, 10e9);
        let report = vm.migrate(b, Strategy::PostCopy { pace: 0.25 }).await?;
        assert_eq!(
            (report.seconds, report.bytes, report.downtime_seconds),
            (8.0, 1e9, 0.0)
        );
        Ok(())
    });
    assert_near(end, 16.0, 1e-9);
}

#[test]
fn a_broken_link_loses_the_vm_under_post_copy_only() {
    for (strategy, state) in [
        (Strategy::default(), VmState::Running),
        (Strategy::PostCopy { pace: 1.0 }, VmState::Off),
    ] {
        script(
            &ideal_pair("", &trace("LINK_AVAIL", "l", "1 0")),
            async move |me, a, b| {
                let vm = boot(&me, a, |spec| spec.ram_bytes = 1e9);
                let first = vm.migrate(b, strategy);
                assert_eq!(vm.migrate(b, strategy).await, Err(Failure::VmState));
                assert_eq!((first.await, vm.state()), (Err(Failure::LinkOff), state));
                Ok(())
            },
        );
    }
}

#[test]
fn a_task_takes_the_speed_of_its_new_host() {
    let xml = ideal_pair("", &trace("SPEED", "b", "0 2\n3 4"));
    let workload = r#"{"vms": [{"name": "v", "host": "a", "ram_bytes": 125e6}], "activities": [
        {"id": "work", "kind": "exec", "host": "v", "flops": 9e9},
        {"id": "move", "kind": "migrate", "vm": "v", "dst": "b"}]}"#;
    assert_finishes(fates(&xml, workload)[0], 4.0);
}

#[test]
fn suspension_freezes_a_flow() {
    let workload = r#"{"vms": [{"name": "v", "host": "a"}], "activities": [
        {"id": "flow", "kind": "comm", "src": "b", "dst": "v", "bytes": 250e6},
        {"id": "stop", "kind": "suspend", "vm": "v", "start": 1},
        {"id": "go", "kind": "resume", "vm": "v", "start": 6}]}"#;
    assert_finishes(fates(&ideal_pair("", ""), workload)[0], 7.0);
}
