//! Recording the boot, and kernels that lack drivers.

use crate::harness::{Scratch, cache};
use std::fs;

#[test]
fn the_boot_is_recorded_when_asked_for() {
    let scratch = Scratch::new();
    let plain = scratch
        .run("run --analysis none --force -- echo up")
        .succeeded()
        .verified();
    let ran = scratch
        .run("run --analysis none --force --from-boot --interval 500ms -- echo up")
        .succeeded()
        .verified();
    assert_eq!(ran.text(), "up\n");
    assert!(ran.number("instructions") > 10.0 * plain.number("instructions"));
    let profile = scratch
        .run("replay tracefan-out --analysis profile --jobs 1")
        .succeeded();
    assert!(
        profile.json["profile"].to_string().contains("\"echo\""),
        "the command is not attributed"
    );
}

#[test]
fn a_kernel_without_modules_runs_the_command_from_copies_and_says_so() {
    let scratch = Scratch::new();
    let mut kernel = fs::read(tracefan_record::find_kernel(&cache(), || false).unwrap()).unwrap();
    // Another release in the bzImage's header, so that no modules are found even if the host has them.
    let release = usize::from(u16::from_le_bytes([kernel[0x20e], kernel[0x20f]])) + 512;
    kernel[release] = b'0';
    scratch.write("kernel", kernel);
    scratch.write("input", "copied");
    let ran = scratch
        .run("run --kernel kernel --analysis none --copy input -- cat input")
        .succeeded()
        .verified();
    assert_eq!(ran.text(), "copied");
    assert!(
        ran.stderr.contains("sees only COMMAND and --copy"),
        "{}",
        ran.stderr
    );
    scratch
        .run("record --force --kernel kernel --share . -- true")
        .failed(125, &["--share", "virtiofs"]);
}
