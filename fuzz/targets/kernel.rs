#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    tracefan_fuzzing::targets::kernel(data);
});
