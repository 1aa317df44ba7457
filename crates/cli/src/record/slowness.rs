//! Says where a slow recording's time went, and what would help.

use serde_json::Value;
use tracefan_record::{Activity, Spending};

/// Its key in the JSON summary, and its name in a sentence.
fn names(activity: Activity) -> (&'static str, &'static str) {
    match activity {
        Activity::Native => ("native", "native"),
        Activity::Crossing => ("crossings", "crossings to KVM"),
        Activity::Kernel => ("kernel", "the kernel"),
        Activity::Hazard => ("hazards", "hazard pages"),
        Activity::User => ("interpreted", "interpreted user code"),
        Activity::Copying => ("copying", "copying checkpoints"),
        Activity::Landmarks => ("landmarks", "landmarks"),
        Activity::Idle => ("idle", "idle"),
    }
}

pub fn to_json(spending: &Spending) -> Value {
    let entry = |activity| (names(activity).0, spending.time(activity).as_secs_f64());
    Activity::ALL.into_iter().map(entry).collect()
}

fn remedy(activity: Activity, spending: &Spending) -> String {
    match (activity, spending.costliest_hazard()) {
        (Activity::Hazard, Some(hazard)) => format!(
            "`{}` at {} keeps its page off KVM; moving the hot code to another page would help",
            hazard.mnemonic, hazard.address
        ),
        (Activity::Copying, _) => "a longer --interval would help".into(),
        (Activity::Landmarks, _) => {
            "each switch between tasks hashes their memory; fewer busy tasks would help".into()
        }
        _ => "the kernel is interpreted; fewer system calls, page faults, clock reads and new processes would help".into(),
    }
}

/// Nothing for a recording that was fast, or that had no KVM.
pub fn explain(spending: &Spending) -> Vec<String> {
    let Some(shares) = spending.shares_if_slow() else {
        return Vec::new();
    };
    let part =
        |&(activity, share): &(_, f64)| format!("{:.0}% {}", 100.0 * share, names(activity).1);
    let parts: Vec<_> = shares.iter().map(part).collect();
    let worst = shares.iter().find(|(it, _)| *it != Activity::Native);
    let advice = worst.map(|&(worst, _)| remedy(worst, spending));
    let time = format!("the recording was slow: {}", parts.join(", "));
    [time].into_iter().chain(advice).collect()
}
