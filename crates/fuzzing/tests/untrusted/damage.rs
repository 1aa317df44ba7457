//! A flipped or missing byte is named by its file, or changes nothing.

use std::{fmt::Display, fs, path::Path};
use tracefan_fuzzing::{Sample, read};
use tracefan_replay::{Interval, Load, Recording};

/// Flips a bit of every `stride`th byte of the files whose names are `wanted`, and cuts them off there. Each result
/// of `read` must then be as before, or an error with the file's name. Gives the cases, and how many had no error.
fn sweep<E: Display>(
    wanted: fn(&str) -> bool,
    stride: usize,
    read: impl Fn(&Path) -> Vec<Result<u64, E>>,
) -> (usize, usize) {
    let sample = Sample::intact();
    let mut random = crate::random();
    let directory = sample.write();
    let mut cases = 0;
    let mut harmless = 0;
    let intact: Vec<_> = read(directory.path())
        .into_iter()
        .map(|it| it.unwrap_or_else(|error| panic!("{error}")))
        .collect();
    for (name, bytes) in sample.files.iter().filter(|(name, _)| wanted(name)) {
        let path = directory.path().join(name);
        for at in (random.usize(..stride)..bytes.len()).step_by(stride) {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1 << random.u8(..8);
            for damaged in [&flipped, &bytes[..at]] {
                // A new file, because ext4 writes one to the disk at once if it was cut to nothing.
                fs::remove_file(&path)
                    .and_then(|()| fs::write(&path, damaged))
                    .unwrap();
                let results = read(directory.path());
                for (result, intact) in results.iter().zip(&intact) {
                    match result {
                        Ok(digest) => {
                            assert_eq!(digest, intact, "byte {at} of {name} changed a result")
                        }
                        Err(error) => {
                            assert!(
                                error.to_string().contains(name),
                                "byte {at} of {name}: {error}"
                            )
                        }
                    }
                }
                cases += 1;
                harmless += usize::from(results.iter().all(Result::is_ok));
            }
        }
        fs::write(path, bytes).unwrap();
    }
    assert!(cases > 0);
    (cases, harmless)
}

fn is_store(name: &str) -> bool {
    !name.starts_with("trace") && !name.starts_with("receipts")
}

fn each_interval<T>(read: impl Fn(Interval) -> T) -> Vec<T> {
    (0..Sample::INTERVALS).map(Interval).map(read).collect()
}

#[test]
fn every_byte_of_the_store_is_under_a_checksum() {
    assert_eq!(sweep(is_store, 1, read::store).1, 0);
}

#[test]
fn every_byte_of_a_trace_is_under_a_checksum() {
    let read = |directory: &Path| each_interval(|interval| read::trace(directory, interval));
    assert_eq!(sweep(|name| name.starts_with("trace"), 1, read).1, 0);
}

#[test]
fn a_replay_names_the_damage_or_gives_the_right_trace() {
    for load in [Load::Sparse, Load::Full] {
        let (cases, harmless) = sweep(is_store, 23, |directory| {
            each_interval(|interval| read::replay(directory, interval, load))
        });
        assert!(harmless < cases / 2, "{harmless} of {cases} went unnoticed");
    }
}

#[test]
fn a_damaged_receipt_counts_as_none() {
    let read = |directory: &Path| {
        let receipt = Recording::open(directory).unwrap().receipt(Interval(0));
        vec![
            receipt
                .map(|receipt| receipt.instructions)
                .ok_or("there is no receipts/00000000"),
        ]
    };
    assert_eq!(sweep(|name| name == "receipts/00000000", 1, read).1, 0);
}

#[test]
fn the_stored_trace_is_what_a_replay_shows() {
    let directory = Sample::intact().write();
    let stored = each_interval(|interval| read::trace(directory.path(), interval).unwrap());
    assert_eq!(
        stored,
        each_interval(|interval| read::replay(directory.path(), interval, Load::Sparse).unwrap())
    );
    assert_ne!(stored[0], stored[1]);
}
