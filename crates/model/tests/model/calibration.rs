//! From measurements to a platform.

use crate::support::*;
use tracefan_model::calibration::{Calibration, NetworkFit, NodeKind};
use tracefan_model::predict::{Batch, Cluster, Machines};

fn true_seconds(bytes: u64) -> f64 {
    let (latency, bandwidth) = match bytes {
        ..=1024 => (20e-6, 50e6),
        1025..=65536 => (90e-6, 400e6),
        _ => (600e-6, 1200e6),
    };
    latency + bytes as f64 / bandwidth
}

fn fit(noise: f64) -> NetworkFit {
    let sample = |exponent: i32| {
        let bytes = 1 << exponent;
        (
            bytes,
            true_seconds(bytes) * (1.0 + noise * f64::from(exponent % 3 - 1)),
        )
    };
    NetworkFit::of(&(0..24).map(sample).collect::<Vec<_>>()).unwrap()
}

#[test]
fn the_fit_finds_the_segments_through_noise() {
    let segments = fit(0.005).segments;
    assert_eq!(segments.map(|it| it.above_bytes), [0, 1024, 65536]);
    for (segment, (latency, bandwidth)) in
        segments
            .iter()
            .zip([(20e-6, 50e6), (90e-6, 400e6), (600e-6, 1200e6)])
    {
        assert_near(segment.latency / latency, 1.0, 0.03);
        assert_near(segment.bandwidth / bandwidth, 1.0, 0.03);
    }
}

#[test]
fn times_that_say_nothing_still_give_a_usable_fit() {
    for seconds in [
        |_| 1e-5,
        |size: u64| 1.0 / size as f64,
        |size| (size * size) as f64,
    ] {
        let samples: Vec<_> = (1..=12).map(|size| (size, seconds(size))).collect();
        let segments = NetworkFit::of(&samples).unwrap().segments;
        assert!(
            segments
                .iter()
                .all(|it| it.latency >= 0.0 && it.bandwidth > 0.0 && it.bandwidth.is_finite())
        );
    }
    assert!(NetworkFit::of(&[(1, 1.0); 12]).is_err());
}

#[test]
fn the_platform_gives_back_what_was_measured() {
    let kind = |names: &[&str], network| NodeKind {
        names: names.iter().map(|&it| it.into()).collect(),
        cores: 8,
        memory_bytes: 1 << 34,
        speed: 7e8,
        network,
    };
    let mut batch = Batch::default();
    batch.queue_seconds = 40.0;
    batch.startup_seconds = 1.5;
    let calibration = Calibration {
        producer: kind(&["login"], None),
        read_bandwidth: 5e8,
        write_bandwidth: 2e8,
        kinds: vec![kind(&["a", "b"], Some(fit(0.0)))],
        batch: Some(batch),
    };
    let xml = calibration.xml().unwrap();
    for bytes in [1, 1024, 2048, 65536, 100_000_000] {
        let transfer = format!(
            r#"{{"activities": [{{"id": "x", "kind": "comm", "src": "a", "dst": "b", "bytes": {bytes}}}]}}"#
        );
        let [tracefan_model::workload::Fate::Finished(seconds)] = fates(&xml, &transfer)[..] else {
            panic!("the transfer of {bytes} bytes did not finish")
        };
        assert_near(seconds / true_seconds(bytes), 1.0, 1e-3);
    }
    let platform = platform(&xml);
    assert_eq!(platform.survey().kinds[0].memory_bytes, Some(1 << 34));
    assert_eq!(Machines::of(Cluster::new(platform)).batch, Some(batch));
}
