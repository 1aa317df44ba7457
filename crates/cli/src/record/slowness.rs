//! Says where a slow recording's time went, and what would help.

use serde_json::Value;
use std::time::Duration;
use tracefan_record::{Activity, Spending};

/// A recording is slow if it took this long, and ran natively for less than this share of it.
const NOTICEABLE: Duration = Duration::from_secs(2);
const FAST_SHARE: f64 = 0.5;
/// Smaller parts of the time are not listed.
const LISTED_SHARE: f64 = 0.05;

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
    let mut busy: Vec<_> = Activity::ALL.into();
    busy.retain(|&activity| activity != Activity::Idle);
    busy.sort_by_key(|&activity| std::cmp::Reverse(spending.time(activity)));
    let total: Duration = busy.iter().map(|&activity| spending.time(activity)).sum();
    let share = |activity| spending.time(activity).div_duration_f64(total);
    let used_kvm = !spending.time(Activity::Crossing).is_zero();
    if total < NOTICEABLE || !used_kvm || share(Activity::Native) >= FAST_SHARE {
        return Vec::new();
    }
    busy.retain(|&activity| share(activity) >= LISTED_SHARE);
    let part =
        |&activity: &Activity| format!("{:.0}% {}", 100.0 * share(activity), names(activity).1);
    let parts: Vec<_> = busy.iter().map(part).collect();
    let worst = busy.iter().find(|&&activity| activity != Activity::Native);
    let advice = worst.map(|&worst| remedy(worst, spending));
    let time = format!("the recording was slow: {}", parts.join(", "));
    [time].into_iter().chain(advice).collect()
}
