//! The cache analysis against another simulator, and against its own exact result.

use crate::recordings::varied;
use serde_json::Value;

/// As in `pycachesim_misses.py`. They are small, so that every level evicts.
const CACHES: &str =
    "--analysis cache --cache l1i=4K:2,l1d=8K:4,l2=64K:8,l3=192K:12,itlb=8:2,dtlb=16:4,stlb=64:4";

#[test]
fn a_full_warm_up_gives_the_misses_of_pycachesim() {
    let scratch = varied();
    scratch.export("lackey --physical --output physical");
    scratch.export("lackey --only user --process varied --output virtual");
    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tests/guest/pycachesim_misses.py"
    );
    for (kind, trace, filter) in [
        ("caches", "physical", ""),
        ("tlbs", "virtual", "--only user --process varied"),
    ] {
        let theirs: Value =
            serde_json::from_slice(&scratch.on_host(&["python3", script, kind, trace])).unwrap();
        let ours = &scratch.analyse(&format!("{CACHES} --warm-up full {filter}"))["cache"];
        assert!(theirs.as_object().unwrap().len() >= 3);
        for (level, misses) in theirs.as_object().unwrap() {
            assert!(
                *misses != 0 && ours[level]["uncertain_misses"] == 0,
                "{level}"
            );
            assert_eq!(ours[level]["misses"], *misses, "{level}");
        }
    }
}

#[test]
fn a_short_warm_up_errs_by_at_most_its_uncertain_misses_in_the_first_levels() {
    let scratch = varied();
    let exact = &scratch.analyse("--analysis cache --warm-up full")["cache"];
    for warm_up in ["0", "5k"] {
        let parallel = &scratch.analyse(&format!("--analysis cache --warm-up {warm_up}"))["cache"];
        for level in ["l1i", "l1d", "itlb", "dtlb"] {
            let [misses, uncertain] =
                ["misses", "uncertain_misses"].map(|key| parallel[level][key].as_u64().unwrap());
            let possible = misses - uncertain..=misses;
            assert!(
                possible.contains(&exact[level]["misses"].as_u64().unwrap()),
                "{level}: {parallel} {exact}"
            );
            assert_eq!(parallel[level]["accesses"], exact[level]["accesses"]);
        }
        assert_ne!(
            parallel["l1i"]["misses"], exact["l1i"]["misses"],
            "the borders must matter"
        );
    }
}
