//! `doctor`.

use crate::{
    FAILED,
    output::{Outcome, counted, show},
};
use serde_json::json;
use std::path::Path;
use tracefan_record::{cache_directory, find_kernel, host_cpu, host_model, kvm_device, probe};

fn report(good: bool, topic: &str, finding: impl std::fmt::Display) {
    show(format_args!(
        "{:7}{topic:8}{finding}",
        if good { "ok" } else { "MEND" }
    ));
}

fn is_on_path(program: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
        .any(|directory| directory.join(program).is_file())
}

/// Whether the directory is writable, or could be created.
fn is_writable(directory: &Path) -> bool {
    let existing = directory
        .ancestors()
        .find(|path| path.exists())
        .unwrap_or(Path::new("."));
    existing.is_dir() && nix::unistd::access(existing, nix::unistd::AccessFlags::W_OK).is_ok()
}

/// Fails only if the host cannot record at all.
pub fn run() -> Outcome {
    let model = host_model();
    let cpu = model.runs_on_this_host();
    let finding = if cpu {
        format!("guests see {}", model.name())
    } else {
        "it lacks SSE 4.2; use a newer host".into()
    };
    report(cpu, "CPU", format_args!("{}: {finding}", host_cpu()));

    let kvm = probe(&kvm_device(), model);
    match &kvm {
        Ok(kvm) => report(
            true,
            "KVM",
            format_args!(
                "user mode runs natively; a crossing takes {:.0?}, a page's first touch {:.1?}",
                kvm.crossing_time, kvm.first_touch_time
            ),
        ),
        Err(error) => report(
            false,
            "KVM",
            format_args!(
                "{error}, so recordings run in the interpreter; {}",
                error.remedy()
            ),
        ),
    }

    let cache = cache_directory();
    let cache_is_writable = cache.as_deref().is_some_and(is_writable);
    match &cache {
        Some(cache) if cache_is_writable => report(true, "cache", cache.display()),
        _ => report(
            false,
            "cache",
            "there is no writable one, so every run boots; set TRACEFAN_CACHE to a directory",
        ),
    }

    let kernel = cache
        .as_ref()
        .and_then(|cache| find_kernel(cache, || false).ok());
    let can_fetch = cache_is_writable && is_on_path("apt-get") && is_on_path("dpkg-deb");
    match &kernel {
        Some(kernel) => report(true, "kernel", kernel.display()),
        None if can_fetch => report(
            true,
            "kernel",
            "none yet; the first recording fetches the distribution's package",
        ),
        None => report(
            false,
            "kernel",
            "none is readable in /boot, and apt-get cannot fetch one; name one with --kernel",
        ),
    }

    let jobs = tracefan_replay::default_jobs();
    report(
        true,
        "replay",
        format_args!("{} by default", counted(jobs as u64, "job")),
    );
    let summary = json!({
        "engine": if kvm.is_ok() { "kvm" } else { "interpreter" },
        "kvm_problem": kvm.err().map(|error| error.to_string()),
        "cpu": model.name(),
        "kernel": kernel.as_ref().map(|path| path.display().to_string()),
        "jobs": jobs,
    });
    Outcome {
        summary,
        code: if cpu && (kernel.is_some() || can_fetch) {
            0
        } else {
            FAILED
        },
    }
}
