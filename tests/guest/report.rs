//! The report, as a browser builds it.

use crate::{harness::Scratch, recordings::recorded};
use std::fs;

/// The page's elements after Chromium has loaded it.
fn in_browser(scratch: &Scratch, name: &str) -> String {
    let profile = scratch.path("browser");
    let page = scratch.path(name);
    let profile = format!("--user-data-dir={}", profile.display());
    let page = format!("file://{}", page.display());
    // The sandbox does not start for root, and the last two keep the browser off the network.
    let flags = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ];
    String::from_utf8(
        scratch.on_host(&[&["chromium", &profile, "--dump-dom", &page], &flags[..]].concat()),
    )
    .unwrap()
}

#[test]
fn a_browser_shows_every_part_with_guest_strings_as_text() {
    let (scratch, _) = recorded("tasks", "--analysis none");
    let ran = scratch
        .run("report rec --jobs 2 --output page.html")
        .succeeded()
        .verified();
    let page = in_browser(&scratch, "page.html");
    let titles = [
        "Timeline",
        "Pauses",
        "Working and dirty sets",
        "Physical memory",
        "Load times",
        "Flame graph",
        "Hottest functions",
        "Speedup",
        "Predicted speedup",
    ];
    for title in titles {
        assert!(page.contains(&format!("<h2>{title}</h2>")), "{title}");
    }
    assert_eq!(page.matches("</svg>").count(), 7);
    let speedup = |hint: &str| -> f64 {
        let hint = page.split_once(hint).unwrap().1.split_once('<').unwrap().0;
        hint.rsplit_once(' ').unwrap().1.parse().unwrap()
    };
    let [one, two, measured] =
        ["jobs 1: predicted", "jobs 2: predicted", "jobs 2: measured"].map(speedup);
    assert!(
        one <= 1.0 && one < two && two <= 2.0 && measured > 0.0 && measured <= 2.0,
        "{one} {two} {measured}"
    );
    for what in [": ran for", ": replayed for"] {
        assert_eq!(ran.json["intervals"], page.matches(what).count());
    }
    assert!(page.contains("% of the pages from") && page.contains("<td>[kernel]</td>"));
    assert!(page.contains("<td>&lt;img src=x&gt;; \"</td>"));
    for absent in ["<img", "<script", "<link", "http:", "https:", "NaN"] {
        assert!(!page.contains(absent), "{absent}");
    }
}

#[test]
fn a_report_names_the_intervals_that_failed() {
    let (scratch, _) = recorded("varied", "--analysis none");
    scratch.write("rec/intervals/00000001", "damaged");
    scratch
        .run("report rec")
        .failed(1, &["interval 1", "damaged"]);
    assert!(
        fs::read_to_string(scratch.path("rec/report.html"))
            .unwrap()
            .contains("Interval 1: ")
    );
}
