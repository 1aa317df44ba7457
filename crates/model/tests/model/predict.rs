use crate::support::*;
use tracefan_model::predict::{
    Batch, Bottleneck, Cluster, Interval, Machines, Recording, Sizes, Timing, Transfer, WorkingSet,
};

fn timing(runtime: f64, slowdown: f64, logging: f64, downtime: f64, load: f64) -> Timing {
    Timing {
        runtime,
        slowdown,
        logging,
        downtime,
        load,
    }
}

/// A producer and this many further hosts, on ideal links of 100 MB/s.
fn cluster(workers: usize, cores: usize) -> Cluster {
    Cluster::new(platform(&format!(
        r#"<platform>{IDEAL}<cluster id="c" prefix="n" suffix="" radical="0-{workers}" core="{cores}" speed="1Gf" bw="100MBps" lat="0"/></platform>"#
    )))
}

fn sizes(transfer_bytes: f64) -> Sizes {
    Sizes {
        transfer: WorkingSet::constant(transfer_bytes),
        footprint_bytes: 0,
        dirty_bytes_per_second: 0.0,
    }
}

/// Each takes 1 s to transfer alone, 1 s to load and 10 s to replay.
fn recording(count: usize) -> Recording {
    let transfer_bytes = 100_000_000;
    let footprint_bytes = 100_000_000;
    let interval = Interval {
        load_seconds: 1.0,
        replay_seconds: 10.0,
        transfer_bytes,
        footprint_bytes,
        ..Interval::default()
    };
    Recording {
        recorded_seconds: count as f64,
        intervals: vec![interval; count],
        ..Recording::default()
    }
}

#[test]
fn unlimited_nodes_cap_the_speedup() {
    let timing = timing(3600.0, 100.0, 1.08, 0.1, 1.0);
    let unlimited = timing.predict(None, None).unwrap();
    assert_near(unlimited.interval_seconds, 2.0492, 5e-5);
    assert_near(unlimited.point.speedup, 84.339, 5e-4);
    assert_eq!(
        (unlimited.point.jobs, unlimited.bottleneck),
        (89, Bottleneck::Producer)
    );
    assert_near(
        timing.predict(Some(200), None).unwrap().point.speedup,
        84.339,
        5e-4,
    );
}

#[test]
fn few_nodes_have_their_own_best_length() {
    for (timing, jobs, length, speedup) in [
        (
            timing(960.0, 100.0, 1.072, 0.00436, 3.7),
            12,
            5.1422,
            11.8176,
        ),
        (
            timing(1939.376, 39.0, 1.076, 0.02473, 0.69),
            32,
            1.1858,
            30.994,
        ),
    ] {
        let prediction = timing.predict(Some(jobs), None).unwrap();
        assert_near(prediction.interval_seconds, length, 5e-5);
        assert_near(prediction.point.speedup, speedup, 5e-4);
        assert_near(prediction.point.efficiency, speedup / jobs as f64, 5e-5);
        assert_eq!(prediction.bottleneck, Bottleneck::Workers);
    }
    assert_near(
        timing(960.0, 100.0, 1.0, 0.00436, 3.7)
            .best_interval(Some(12))
            .unwrap(),
        4.9666,
        5e-5,
    );
}

#[test]
fn a_given_length_is_kept() {
    for (slowdown, load, speedup) in [
        (33.0, 12.0, 19.92),
        (33.0, 6.0, 21.34),
        (100.0, 12.0, 22.48),
        (100.0, 6.0, 23.05),
    ] {
        let prediction = timing(960.0, slowdown, 1.08, 0.01, load)
            .predict(Some(24), Some(2.454))
            .unwrap();
        assert_near(prediction.point.speedup, speedup, 5e-3);
    }
}

#[test]
fn no_length_beats_the_best() {
    for timing in [
        timing(3600.0, 100.0, 1.08, 0.1, 1.0),
        timing(5.0, 30.0, 1.2, 0.0, 0.0),
        timing(2.0, 9.0, 1.0, 3.0, 40.0),
    ] {
        for jobs in [1, 2, 7, 70, 80, 85, 88, 89, 500] {
            let best = timing.predict(Some(jobs), None).unwrap().point.speedup;
            for length in (0..150).map(|step| 1e-3 * 1.1f64.powi(step)) {
                let other = timing
                    .predict(Some(jobs), Some(length))
                    .unwrap()
                    .point
                    .speedup;
                assert!(
                    other <= best * (1.0 + 1e-9),
                    "{timing:?}, {jobs} jobs: {other} at {length} s beats {best}"
                );
            }
        }
    }
}

#[test]
fn figures_out_of_range_are_refused() {
    for runtime in [0.0, f64::NAN, 5e-324, 1e308] {
        assert!(
            timing(runtime, 30.0, 1.1, 0.01, 1.0)
                .predict(Some(4), None)
                .is_err(),
            "{runtime}"
        );
    }
}

#[test]
fn the_working_set_grows_with_the_logarithm() {
    let samples = [
        (0.5, 24362.0),
        (1.0, 29070.0),
        (2.0, 33177.0),
        (4.0, 37361.0),
        (8.0, 41640.0),
    ];
    let fit = WorkingSet::fit(&samples).unwrap();
    assert_near(fit.slope, 6181.52, 5e-3);
    assert_near(fit.intercept, -13863.1, 5e-2);
    assert_near(fit.r_squared, 0.99947, 5e-6);
    assert_near(fit.at(2.454), 34387.0, 0.5);
    assert!(WorkingSet::fit(&samples[..1]).is_err());
}

#[test]
fn the_simulated_pipeline_gives_each_interval_to_the_earliest_free_worker() {
    let timing = timing(960.0, 100.0, 1.072, 0.00436, 3.7);
    let length = timing.best_interval(Some(12)).unwrap();
    let prediction = timing
        .predict_on(&cluster(12, 1), &sizes(0.0), Some(12), Some(length))
        .unwrap();
    assert_near(prediction.point.speedup, 11.624, 5e-4);
}

#[test]
fn a_slow_network_is_the_bottleneck_and_lengthens_the_best_interval() {
    let predict = |bytes| {
        timing(100.0, 20.0, 1.0, 0.01, 0.1).predict_on(
            &cluster(8, 4),
            &sizes(bytes),
            Some(32),
            Some(0.25),
        )
    };
    let light = predict(1e6).unwrap();
    let heavy = predict(1e8).unwrap();
    assert_eq!(
        [light.bottleneck, heavy.bottleneck],
        [Bottleneck::Producer, Bottleneck::Network]
    );
    assert!(
        heavy.point.predicted_seconds > 400.0 && heavy.best_interval_seconds > 0.9,
        "{heavy:?}"
    );
}

#[test]
fn a_finished_recording_is_replayed_costliest_first() {
    let intervals = [1.0, 1.0, 1.0, 1.0, 4.0].map(|replay_seconds| Interval {
        replay_seconds,
        ..Interval::default()
    });
    let recording = Recording {
        recorded_seconds: 1.0,
        startup_seconds: 0.5,
        intervals: intervals.into(),
        ..Recording::default()
    };
    let outcome = |jobs| {
        recording
            .predict(jobs, None)
            .map(|it| (it.point.predicted_seconds, it.bottleneck))
            .unwrap()
    };
    assert_eq!(
        [outcome(1), outcome(2)],
        [
            (8.5, Bottleneck::Workers),
            (4.5, Bottleneck::LongestInterval)
        ]
    );
}

#[test]
fn the_ways_to_transfer_differ() {
    // Four pulls share the store's link for 4 s. Multicasts take 1 s each, one after the other.
    for (transfer, seconds) in [
        (Transfer::Pull, 15.0),
        (Transfer::SharedFs, 14.0),
        (Transfer::Multicast, 15.0),
    ] {
        let mut cluster = cluster(4, 1);
        cluster.transfer = transfer;
        assert_near(
            recording(4)
                .predict(4, Some(&cluster))
                .unwrap()
                .point
                .predicted_seconds,
            seconds,
            1e-9,
        );
    }
    // A multicast is under way while the only worker replays; a pull is not.
    for (transfer, seconds) in [(Transfer::Pull, 48.0), (Transfer::Multicast, 45.0)] {
        let mut cluster = cluster(1, 1);
        cluster.transfer = transfer;
        assert_near(
            recording(4)
                .predict(1, Some(&cluster))
                .unwrap()
                .point
                .predicted_seconds,
            seconds,
            1e-9,
        );
    }
}

#[test]
fn a_separate_store_adds_an_upload() {
    let platform = platform(&ideal_pair("", ""));
    let mut cluster = Cluster::new(platform.clone());
    cluster.store = platform.host("b").unwrap();
    assert_near(
        recording(1)
            .predict(1, Some(&cluster))
            .unwrap()
            .point
            .predicted_seconds,
        0.8 + 11.0,
        1e-9,
    );
}

#[test]
fn memory_limits_the_workers_of_a_host() {
    let mut cluster = cluster(1, 4);
    cluster.node_memory_bytes = 250_000_000;
    let prediction = recording(4).predict(4, Some(&cluster)).unwrap();
    assert_eq!(
        (prediction.point.jobs, prediction.bottleneck),
        (2, Bottleneck::Memory)
    );
    cluster.node_memory_bytes = 1;
    assert!(
        recording(4)
            .predict(4, Some(&cluster))
            .unwrap_err()
            .to_string()
            .contains("bytes of memory")
    );
}

#[test]
fn the_dirty_rate_decides_whether_workers_can_migrate() {
    let mut cluster = cluster(2, 1);
    cluster.migrate_every = Some(3.0);
    let predict = |dirty_bytes| {
        let mut recording = recording(1);
        recording.intervals[0].dirty_bytes = dirty_bytes;
        recording.intervals[0].replay_seconds = 99.0;
        recording.predict(1, Some(&cluster)).unwrap()
    };
    let calm = predict(1_000_000_000);
    let busy = predict(20_000_000_000);
    assert!(
        calm.migrations > 20 && calm.failed_migrations == 0 && calm.point.predicted_seconds > 101.1,
        "{calm:?}"
    );
    assert_eq!((busy.migrations, busy.failed_migrations), (0, 3));
}

#[test]
fn the_plot_is_well_formed_and_rises_with_the_curve() {
    let prediction = timing(3600.0, 100.0, 1.08, 0.1, 1.0)
        .predict(Some(12), None)
        .unwrap();
    let svg = prediction.svg();
    let document = roxmltree::Document::parse(&svg).unwrap();
    let circles = document
        .descendants()
        .filter(|node| node.has_tag_name("circle"));
    let centres: Vec<[f64; 2]> = circles
        .map(|it| ["cx", "cy"].map(|name| it.attribute(name).unwrap().parse().unwrap()))
        .collect();
    assert_eq!(centres.len(), prediction.curve.len());
    assert!(svg.contains(">ideal<") && svg.contains(">nodes<"));
    assert!(
        centres.is_sorted_by(|a, b| a[0] < b[0] && a[1] > b[1]),
        "{centres:?}"
    );
}

/// At its best length of 16 s the run waits for the producer, but only because the network forbids
/// shorter intervals.
#[test]
fn each_remedy_is_judged_at_its_own_best_length() {
    let predict = |bandwidth: u32| {
        let cluster = Cluster::new(platform(&format!(
            r#"<platform><cluster id="lab" prefix="n" suffix="" radical="0-15" speed="1Gf" core="8"
               bw="{bandwidth}Gbps" lat="50us" bb_bw="{bandwidth}0Gbps" bb_lat="10us"/></platform>"#
        )));
        let sizes = sizes(f64::from(1u32 << 31));
        timing(3600.0, 100.0, 1.08, 0.1, 1.0)
            .predict_on(&cluster, &sizes, None, None)
            .unwrap()
    };
    let slow = predict(1);
    let fast = predict(100);
    assert_eq!(
        [slow.bottleneck, fast.bottleneck],
        [Bottleneck::Network, Bottleneck::Producer]
    );
    assert_near(slow.point.predicted_seconds, 5811.0, 120.0);
    assert_near(fast.point.predicted_seconds, 4268.0, 90.0);
}

#[test]
fn the_recommended_nodes_keep_up_and_hold_the_producer() {
    let timing = timing(3600.0, 100.0, 1.08, 0.1, 1.0);
    assert_eq!(timing.predict(Some(4), None).unwrap().recommended_nodes, 90);
    let prediction = Machines::alike(32)
        .predict_run(&timing, &sizes(0.0), None, None)
        .unwrap();
    assert_eq!(
        (prediction.recommended_nodes, prediction.point.nodes),
        (3, 3)
    );
    assert_near(prediction.point.speedup, 84.339, 0.1);
    assert_eq!(prediction.bottleneck, Bottleneck::Producer);
}

#[test]
fn a_producer_without_a_core_of_its_own_takes_one_of_the_consumers() {
    let seconds = |cores| {
        let timing = timing(100.0, 5.0, 1.0, 0.0, 0.0);
        let prediction =
            Machines::alike(cores).predict_run(&timing, &sizes(0.0), Some(2), Some(0.1));
        prediction.unwrap().point.predicted_seconds
    };
    assert_near(seconds(2), (100.0 + 500.0) / 2.0, 0.6);
    assert_near(seconds(3), 500.0 / 2.0, 0.6);
}

#[test]
fn a_platform_is_filled_only_as_far_as_that_helps() {
    // Two rounds of 11 s need four cores, and one round eight.
    let mut recording = recording(8);
    for it in &mut recording.intervals {
        it.transfer_bytes = 0;
    }
    let prediction = Machines::of(cluster(20, 4))
        .predict_replay(&recording, None)
        .unwrap();
    assert_eq!(
        (prediction.recommended_nodes, prediction.point.jobs),
        (2, 8)
    );
    assert_near(prediction.point.predicted_seconds, 11.0, 1e-9);
}

#[test]
fn a_trial_scales_by_its_time_on_the_host() {
    // 4 s recorded and 40 s replayed, for 2 s on the host.
    let (timing, sizes) = recording(4).scaled(2.0, 600.0).unwrap();
    assert_eq!(timing, self::timing(600.0, 20.0, 2.0, 0.0, 1.0));
    assert_eq!(
        (sizes.transfer.at(1.0), sizes.footprint_bytes),
        (1e8, 100_000_000)
    );
}

#[test]
fn a_batch_system_adds_its_queue_and_a_start_for_each_task() {
    let predict = |queue_seconds, max_array| {
        let mut batch = Batch::default();
        batch.queue_seconds = queue_seconds;
        batch.startup_seconds = 2.0;
        batch.task_seconds = 22.0;
        batch.max_array = max_array;
        let mut machines = Machines::alike(1);
        machines.batch = Some(batch);
        machines.predict_replay(&recording(6), Some(2)).unwrap()
    };
    // Three tasks of two intervals take two turns on two nodes. The end is noticed 2.5% later.
    assert_near(
        predict(5.0, 100).point.predicted_seconds,
        (5.0 + 2.0 * 24.0) * 1.025,
        1e-9,
    );
    assert_near(
        predict(5.0, 2).point.predicted_seconds,
        (5.0 + 35.0) * 1.025,
        1e-9,
    );
    assert_eq!(predict(600.0, 100).bottleneck, Bottleneck::Queue);
}

#[test]
fn the_platform_says_its_memory_its_disk_and_its_queue() {
    let predict = |zone: &str, store: &str, node: &str| {
        let xml = format!(
            r#"<platform>{IDEAL}<zone id="z" routing="Full">{zone}<host id="a" speed="1Gf">{store}</host>
               <host id="b" speed="1Gf" core="4">{node}</host><link id="l" bandwidth="100MBps"/>
               <route src="a" dst="b"><link_ctn id="l"/></route></zone></platform>"#
        );
        recording(4)
            .predict(4, Some(&Cluster::new(platform(&xml))))
            .unwrap()
    };
    assert_near(predict("", "", "").point.predicted_seconds, 15.0, 1e-9);
    let disk = predict("", r#"<disk read_bw="20MBps" write_bw="1MBps"/>"#, "");
    assert_near(disk.point.predicted_seconds, 20.0 + 11.0, 1e-9);
    let memory = predict("", "", r#"<prop id="tracefan/memory" value="250MB"/>"#);
    assert_eq!(
        (memory.point.jobs, memory.bottleneck),
        (2, Bottleneck::Memory)
    );
    let queue = predict(r#"<prop id="tracefan/queue-wait" value="2s"/>"#, "", "");
    assert_near(queue.point.predicted_seconds, 2.0 + 15.0 + 0.5, 1e-9);
}

#[test]
fn slower_nodes_are_recommended_in_greater_number() {
    let cluster = Cluster::new(platform(&format!(
        r#"<platform>{IDEAL}<zone id="z" routing="Cluster"><host id="producer" speed="5Gf"/>
           <cabinet id="c" prefix="n" suffix="" radical="0-99" speed="1Gf" bw="1Gbps" lat="0"/></zone></platform>"#
    )));
    let timing = timing(1000.0, 4.0, 1.0, 0.0, 0.0);
    let prediction = timing
        .predict_on(&cluster, &sizes(0.0), None, Some(1.0))
        .unwrap();
    assert_eq!(
        (prediction.recommended_nodes, prediction.bottleneck),
        (1 + 20, Bottleneck::Producer)
    );
}
