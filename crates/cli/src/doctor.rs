//! `doctor`.

use crate::{
    FAILED,
    output::{Outcome, counted, show},
};
use serde_json::json;
use std::path::Path;
use tracefan_record::{
    Survey, cache_directory, find_kernel, host_cpu, host_model, kvm_device, probe,
};

const ANOTHER: &str = "name another kernel with --kernel";
const WITHOUT_APT: &str = "\
none is readable in /boot or /usr/lib/modules, and there is no apt-get to fetch one. Without root:
                 RHEL, Rocky, Alma, Fedora: dnf download kernel-core kernel-modules-core, then rpm2cpio FILE | cpio -id for each
                 Arch: download the package at `pacman -Sp linux`, then tar -xf FILE
               and give the vmlinuz that this unpacks to --kernel. Or have root install the kernel's package.";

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

struct Fitness {
    missing_drivers: Vec<&'static str>,
    has_btf: bool,
}

fn report_fitness(survey: &Survey) -> Fitness {
    let missing_drivers = survey.missing_drivers();
    let finding = if missing_drivers.is_empty() {
        "it has those for the host's files, disks and the network".into()
    } else {
        let missing = missing_drivers.join(", ");
        format!("it lacks {missing}; install its modules, or {ANOTHER}")
    };
    report(missing_drivers.is_empty(), "drivers", finding);

    let has_btf = survey.has_btf();
    let finding = if has_btf {
        "traces name tasks and the functions of programs".into()
    } else {
        format!("it has none, so traces name no tasks and no functions of programs; {ANOTHER}")
    };
    report(has_btf, "BTF", finding);
    Fitness {
        missing_drivers,
        has_btf,
    }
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
    let has_apt = is_on_path("apt-get") && is_on_path("dpkg-deb");
    let can_fetch = cache_is_writable && has_apt;
    let mut fitness = None;
    match kernel.as_deref().map(|path| (path, Survey::of(path))) {
        Some((path, Ok(survey))) => {
            report(true, "kernel", path.display());
            fitness = Some(report_fitness(&survey));
        }
        Some((_, Err(error))) => report(false, "kernel", format_args!("{error}; {ANOTHER}")),
        None if can_fetch => report(
            true,
            "kernel",
            "none yet; the first recording fetches the distribution's package",
        ),
        None if has_apt => report(
            false,
            "kernel",
            "none is readable, and there is no cache to fetch one into",
        ),
        None => report(false, "kernel", WITHOUT_APT),
    }
    let has_kernel = fitness.is_some() || kernel.is_none() && can_fetch;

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
        "missing_drivers": fitness.as_ref().map(|fitness| &fitness.missing_drivers),
        "btf": fitness.as_ref().map(|fitness| fitness.has_btf),
        "jobs": jobs,
    });
    Outcome {
        summary,
        code: if cpu && has_kernel { 0 } else { FAILED },
    }
}
