//! The use of a platform, and its pictures.

use crate::support::*;
use std::ops::Range;
use tracefan_model::view::{self, Usage};
use tracefan_model::workload::Options;

/// The link is full for the first 2 s, and host `a` computes from 1 s to 4 s.
const WORKLOAD: &str = r#"{"activities": [
    {"id": "x", "kind": "comm", "src": "a", "dst": "b", "bytes": 250e6},
    {"id": "y", "kind": "exec", "host": "a", "flops": 3e9, "start": 1}]}"#;

fn usage(xml: &str, workload: &str, slice: Range<f64>) -> Usage {
    let mut options = Options::default();
    options.usage = Some(slice);
    let outcome = try_files(xml.as_bytes(), workload.as_bytes(), &options).unwrap();
    outcome.usage().unwrap().clone()
}

/// The hint and the area of each shape with this tag.
fn shapes(svg: &str, tag: &str) -> Vec<(String, f64)> {
    let document = roxmltree::Document::parse(svg).unwrap();
    let shapes = document.descendants().filter(|node| node.has_tag_name(tag));
    let describe = |node: roxmltree::Node| {
        let side = |name| node.attribute(name).map_or(0.0, |it| it.parse().unwrap());
        Some((
            node.first_element_child()?.text()?.into(),
            side("width") * side("height"),
        ))
    };
    shapes.filter_map(describe).collect()
}

#[test]
fn use_is_averaged_over_the_slice() {
    let xml = ideal_pair("", "");
    let host = platform(&xml).host("a").unwrap();
    for (slice, link, cpu) in [
        (0.0..f64::INFINITY, 0.5, 0.75),
        (0.5..1.5, 1.0, 0.5),
        (3.0..9.0, 0.0, 1.0),
    ] {
        let usage = usage(&xml, WORKLOAD, slice);
        assert_near(usage.link("l").unwrap(), link, 1e-9);
        assert_near(usage.host(host), cpu, 1e-9);
    }
    assert!(usage(&xml, WORKLOAD, 5.0..6.0).slice().is_empty());
}

#[test]
fn the_treemap_gives_each_host_an_area_by_its_capacity() {
    let xml = ideal_pair(r#"core="3""#, r#"<host id="&lt;c&gt;" speed="2Gf"/>"#);
    let tiles = shapes(&usage(&xml, WORKLOAD, 0.0..4.0).treemap(), "rect");
    let hints: Vec<_> = tiles.iter().map(|it| &it.0).collect();
    assert_eq!(hints, ["z: 12%", "a: 25%", "<c>: 0%", "b: 0%"]);
    assert_near(tiles[1].1 / tiles[3].1, 3.0, 1e-3);
}

#[test]
fn the_topology_of_a_large_platform_starts_from_the_bottleneck() {
    let xml = format!(
        r#"<platform>{IDEAL}<cluster id="c" prefix="n" suffix="" radical="0-999" speed="1Gf" bw="1Gbps" lat="0"/></platform>"#
    );
    let transfers = r#"{"activities": [{"id": "x", "kind": "comm", "src": "n1", "dst": "n900", "bytes": 1e8},
        {"id": "y", "kind": "comm", "src": "n950", "dst": "n900", "bytes": 1e8}]}"#;
    let svg = usage(&xml, transfers, 0.0..9.0).topology();
    assert!(svg.contains("busiest: c_link_900 100%; showing 400 of 2002"));
    assert!(
        shapes(&svg, "polygon")
            .iter()
            .any(|it| it.0 == "c_link_950 50%")
    );
    assert!(shapes(&svg, "rect").iter().any(|it| it.0 == "n950 0%"));
}

#[test]
fn every_cable_of_a_fabric_joins_two_nodes() {
    for (topology, parameters, switches, cables) in [
        ("TORUS", "3,4", 0, 24),
        ("FAT_TREE", "2;3,4;1,2;1,2", 4 + 2, 12 + 16),
        ("DRAGONFLY", "2,1;2,1;3,1;1", 12, 12 + 12 + 6 + 1),
    ] {
        let dot = view::dot(&platform(&format!(
            r#"<platform><cluster id="c" prefix="n" suffix="" radical="0-11" speed="1Gf" bw="1Gbps" lat="0"
               topology="{topology}" topo_parameters="{parameters}"/></platform>"#
        )));
        let counts = ["_switch_", "diamond", " -- "].map(|part| dot.matches(part).count());
        assert_eq!(counts, [switches, cables, 2 * cables + 1], "{topology}");
    }
}
