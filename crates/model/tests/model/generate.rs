//! Generated platforms.

use crate::support::*;
use tracefan_model::generate::{Generated, Rules, Shape, generate};
use tracefan_model::{Error, Platform};

const WAXMAN: Shape = Shape::Waxman {
    alpha: 0.1,
    beta: 0.3,
};

fn with_rules(shape: Shape, nodes: usize, rules: &str) -> Result<Generated, Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, rules).unwrap();
    generate(shape, nodes, &Rules::read(file.path())?, 1)
}

fn plain(shape: Shape, nodes: usize, seed: u64) -> String {
    generate(shape, nodes, &Rules::plain(shape), seed)
        .unwrap()
        .xml
}

#[track_caller]
fn assert_connected(platform: &Platform) {
    let first = platform.hosts().next().unwrap();
    assert!(
        platform
            .hosts()
            .all(|host| platform.route(first, host).is_some())
    );
}

#[test]
fn each_shape_is_connected_and_has_its_links() {
    for (shape, hosts, links) in [
        (Shape::Star, 39, 39..=39),
        (Shape::Clique, 40, 780..=780),
        (Shape::PowerLaw { links: 2 }, 40, 77..=77),
        (WAXMAN, 40, 39..=60),
    ] {
        let platform = platform(&plain(shape, 40, 0));
        let survey = platform.survey();
        assert!(
            survey.hosts == hosts && links.contains(&survey.links),
            "{shape:?}: {survey:?}"
        );
        assert_connected(&platform);
    }
    assert_eq!(plain(WAXMAN, 40, 3), plain(WAXMAN, 40, 3));
    assert_ne!(plain(WAXMAN, 40, 3), plain(WAXMAN, 40, 4));
}

/// With m links for each new node, a share of m(m + 1) / k(k + 1) has a degree of k or more.
#[test]
fn degrees_follow_a_power_law() {
    for degree in [4.0, 16.0] {
        let rules = format!(
            r#"{{"nodes": [{{"when": {{"min_degree": {degree}}}, "role": "router"}}, {{"role": "host"}}]}}"#
        );
        let generated = with_rules(Shape::PowerLaw { links: 2 }, 3000, &rules).unwrap();
        let expected = 3000.0 * 6.0 / (degree * (degree + 1.0));
        assert_near(
            generated.xml.matches("<router").count() as f64,
            expected,
            0.2 * expected,
        );
    }
}

#[test]
fn the_first_rule_that_fits_counts_and_capacities_are_drawn() {
    let rules = Rules::read(&in_crate("examples/rules.json")).unwrap();
    let platform = platform(&generate(Shape::Star, 601, &rules, 0).unwrap().xml);
    let (servers, desktops): (Vec<_>, Vec<_>) = platform
        .hosts()
        .partition(|&it| platform.name(it).starts_with("server"));
    assert_near(servers.len() as f64, 198.0, 35.0);
    assert!(
        servers
            .iter()
            .all(|&it| [16, 32].contains(&platform.cores(it)) && platform.speed(it) == 4e9)
    );
    let mean = desktops.iter().map(|&it| platform.speed(it)).sum::<f64>() / desktops.len() as f64;
    assert_near(mean, 2e9, 5e7);
    let [slowest, fastest] = platform.survey().bandwidths.unwrap();
    assert!((12.5e6..15e6).contains(&slowest) && (120e6..=125e6).contains(&fastest));
}

#[test]
fn dropping_nodes_keeps_the_largest_part() {
    let rules = r#"{"nodes": [{"when": {"min_degree": 5, "at_most": 2}, "role": "drop"}, {"role": "host", "name": "a<b"}]}"#;
    let generated = with_rules(Shape::PowerLaw { links: 1 }, 100, rules).unwrap();
    let platform = platform(&generated.xml);
    assert!(generated.dropped == 2 && generated.cut_off > 0);
    assert_eq!(platform.hosts().len(), 98 - generated.cut_off);
    assert_connected(&platform);
}

#[test]
fn wrong_rules_are_located() {
    for (nodes, links, cause) in [
        (r#"{"role": "hub"}"#, "{}", ":2: unknown variant `hub`"),
        (
            r#"{"role": "host", "speed": "2GHz"}"#,
            "{}",
            ":2: `speed`: \"2GHz\": unknown unit",
        ),
        (
            r#"{"role": "host", "cores": {"uniform": [8, 2]}}"#,
            "{}",
            ":2: `cores`: expected a value",
        ),
        (
            r#"{"role": "router", "cores": 2}"#,
            "{}",
            ":2: `role`: only a host",
        ),
        (
            r#"{"role": "host"}"#,
            r#"{"bandwidth": 0}"#,
            ":3: `bandwidth`: 0: it must be above 0",
        ),
        (
            r#"{"role": "host"}"#,
            r#"{"when": {"between": ["host", "x"]}}"#,
            "the name or the role `x`",
        ),
        (
            r#"{"role": "host", "when": {"max_degree": 1}}"#,
            "{}",
            "no rule fits node 0, of degree 4",
        ),
        (r#"{"role": "host"}"#, "", "no rule fits a link"),
        (r#"{"role": "router"}"#, "{}", "leave no host"),
    ] {
        let rules = format!("{{\n\"nodes\": [{nodes}],\n\"links\": [{links}]}}");
        let error = with_rules(Shape::Star, 5, &rules).unwrap_err().to_string();
        assert!(error.contains(cause), "{rules}: {error}");
    }
    let error = generate(Shape::Clique, 1000, &Rules::plain(Shape::Clique), 0).unwrap_err();
    assert!(error.to_string().contains("more links than the limit"));
}
