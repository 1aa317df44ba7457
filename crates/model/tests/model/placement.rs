use crate::support::assert_near;
use tracefan_model::placement::{Experiment, Plan, first_fit_decreasing};
use tracefan_model::vm::Strategy;

fn experiment() -> Experiment {
    Experiment {
        hosts: 64,
        seconds: 3600.0,
        seed: 1,
        migration: Strategy::default(),
    }
}

#[test]
fn the_planner_relieves_overloaded_hosts() {
    let idle = experiment().run(|_| Plan::default()).unwrap();
    let planned = experiment().run(first_fit_decreasing).unwrap();
    assert_eq!(
        (idle.vms, idle.migrations, idle.load_changes),
        (384, 0, planned.load_changes)
    );
    assert_near(idle.load_changes as f64, 384.0 * 12.0, 250.0);
    assert!(
        planned.migrations > 0 && planned.migration_seconds_mean > 8.0,
        "{planned:?}"
    );
    assert!(
        planned.overload_seconds < 0.7 * idle.overload_seconds,
        "{planned:?} against {idle:?}"
    );
    assert!(idle.satisfied < planned.satisfied && planned.satisfied < 1.0);
}

#[test]
fn a_plan_past_its_budget_is_thrown_away() {
    let report = experiment()
        .run(|it| Plan {
            seconds: 8.1,
            ..first_fit_decreasing(it)
        })
        .unwrap();
    assert_eq!(
        (report.migrations, report.plans, report.late_plans),
        (0, 59, 59)
    );
}

#[test]
fn a_move_to_nowhere_is_an_error() {
    let error = experiment()
        .run(|_| Plan {
            moves: vec![(0, 64)],
            seconds: 0.0,
        })
        .unwrap_err();
    assert!(error.to_string().contains("host 64"), "{error}");
}
