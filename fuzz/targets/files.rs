#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| _ = tracefan_fuzzing::targets::files(data));
