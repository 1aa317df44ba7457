//! The platform as a graph: hosts are squares, links diamonds, disks triangles and routers dots.

use super::{Usage, layout};
use crate::platform::Platform;
use crate::platform::wiring::{Role, Wiring};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use tracefan_plot::svg::{Anchor, CHARACTER_WIDTH, Rectangle, Svg, heat, percent};

const SIZE: [f64; 2] = [900.0, 680.0];
const MARGIN: [f64; 2] = [70.0, 84.0];
/// More would be too crowded to read.
const MAX_SHOWN: usize = 400;
/// Only so many links and disks are labelled, the busiest first.
const MAX_LABELLED: usize = 6;
const NEUTRAL: &str = "#94a3b8";

/// A vertex that is drawn.
struct Mark<'a> {
    name: &'a str,
    role: Role,
    /// Of the busier direction. `None` for a router, and without a usage.
    share: Option<f64>,
}

impl Mark<'_> {
    fn carries_data(&self) -> bool {
        matches!(self.role, Role::Cable(_) | Role::Disk(_))
    }

    fn caption(&self) -> String {
        match self.share {
            Some(share) => format!("{} {}", self.name, percent(share)),
            None => self.name.into(),
        }
    }

    /// Links and disks come before hosts, and among them the busier.
    fn urgency(&self) -> (bool, u64) {
        (self.carries_data(), self.share.unwrap_or(0.0).to_bits())
    }

    fn draw(&self, svg: &mut Svg, [x, y]: [f64; 2], radius: f64) {
        let fill = self.share.map_or("white".into(), heat);
        let hint = self.caption();
        match self.role {
            Role::Junction => svg.circle([x, y], 0.6 * radius, "#334155", &hint),
            Role::Host(_) => {
                let area = Rectangle {
                    corner: [x - radius, y - radius],
                    size: [2.0 * radius; 2],
                };
                svg.rectangle(area, &fill, "#334155", &hint);
            }
            Role::Cable(_) => {
                let r = radius * (0.7 + 0.6 * self.share.unwrap_or(0.0));
                svg.polygon(
                    &[[x - r, y], [x, y - r], [x + r, y], [x, y + r]],
                    &fill,
                    &hint,
                );
            }
            Role::Disk(_) => {
                let r = radius;
                svg.polygon(&[[x - r, y + r], [x, y - r], [x + r, y + r]], &fill, &hint);
            }
        }
    }
}

fn share_of(role: Role, usage: &Usage) -> Option<f64> {
    let [one, other] = match role {
        Role::Junction => return None,
        Role::Host(host) => [usage.hosts[host.index()]; 2],
        Role::Cable(links) => links.map(|link| usage.links[link as usize]),
        Role::Disk(disk) => usage.disks[disk],
    };
    Some(one.share().max(other.share()))
}

/// The vertices to draw: from the busiest link outwards, along the busiest neighbours.
fn choose(marks: &[Mark], neighbours: &[Vec<usize>]) -> Vec<usize> {
    let mut seeds: Vec<_> = (0..marks.len()).collect();
    seeds.sort_by_key(|&vertex| Reverse(marks[vertex].urgency()));
    let mut is_reached = vec![false; marks.len()];
    let mut chosen = Vec::new();
    for seed in seeds {
        let mut frontier = BinaryHeap::from([(false, 0, Reverse(seed))]);
        while let Some((_, _, Reverse(vertex))) = frontier.pop() {
            if chosen.len() == MAX_SHOWN {
                return chosen;
            }
            if is_reached[vertex] {
                continue;
            }
            is_reached[vertex] = true;
            chosen.push(vertex);
            for &next in &neighbours[vertex] {
                // What lies at the end of a chosen link comes before any further link.
                let (carries_data, share) = marks[next].urgency();
                frontier.push((!carries_data, share, Reverse(next)));
            }
        }
    }
    chosen
}

pub fn draw(platform: &Platform, usage: Option<&Usage>) -> String {
    let wiring = Wiring::of(platform);
    let marks = wiring.vertices.iter().map(|vertex| Mark {
        name: &vertex.name,
        role: vertex.role,
        share: usage.and_then(|usage| share_of(vertex.role, usage)),
    });
    let all_marks: Vec<_> = marks.collect();
    let all_neighbours = wiring.neighbours();
    let chosen = choose(&all_marks, &all_neighbours);
    let mut numbers = vec![None; all_marks.len()];
    for (number, &vertex) in chosen.iter().enumerate() {
        numbers[vertex] = Some(number);
    }
    let marks: Vec<_> = chosen.iter().map(|&vertex| &all_marks[vertex]).collect();
    let neighbours: Vec<Vec<_>> = chosen
        .iter()
        .map(|&vertex| {
            all_neighbours[vertex]
                .iter()
                .filter_map(|&it| numbers[it])
                .collect()
        })
        .collect();
    let on_page = |unit: [f64; 2]| {
        [0, 1].map(|axis| MARGIN[axis] + unit[axis] * (SIZE[axis] - 2.0 * MARGIN[axis]))
    };
    let positions: Vec<_> = layout::arrange(&neighbours)
        .into_iter()
        .map(on_page)
        .collect();

    let mut svg = frame(usage, marks[0], marks.len(), all_marks.len());
    draw_edges(&mut svg, &marks, &neighbours, &positions);
    let radius = (70.0 / (marks.len() as f64).sqrt()).clamp(4.0, 11.0);
    for (mark, &position) in marks.iter().zip(&positions).rev() {
        mark.draw(&mut svg, position, radius);
    }
    draw_labels(&mut svg, &marks, &positions, radius);
    svg.finish()
}

/// The title, what the picture shows in a line, and the legend.
fn frame(usage: Option<&Usage>, busiest: &Mark, shown: usize, all: usize) -> Svg {
    let title = usage.map_or("Topology".into(), |it| format!("Load {}", it.period()));
    let mut svg = Svg::new(SIZE, &title);
    let mut notes = Vec::new();
    if usage.is_some() {
        svg.heat_legend([10.0, SIZE[1] - 24.0]);
        if busiest.carries_data() {
            notes.push(format!("busiest: {}", busiest.caption()));
        }
    }
    if shown < all {
        notes.push(format!("showing {shown} of {all} hosts, links and routers"));
    }
    svg.text([SIZE[0] / 2.0, 42.0], Anchor::Middle, &notes.join("; "));
    let key = "□ host   ◇ link   △ disk   ● router or switch".replace(' ', "\u{a0}");
    svg.text([SIZE[0] - 10.0, SIZE[1] - 13.0], Anchor::End, &key);
    svg
}

/// A line is as hot as the link at its end. Between two links it can carry only the cooler one's load.
fn draw_edges(svg: &mut Svg, marks: &[&Mark], neighbours: &[Vec<usize>], positions: &[[f64; 2]]) {
    for (from, others) in neighbours.iter().enumerate().rev() {
        for &to in others.iter().filter(|&&to| to < from) {
            let ends = [marks[from], marks[to]].into_iter();
            let shares = ends
                .filter(|it| it.carries_data())
                .filter_map(|it| it.share);
            let corners = [positions[from], positions[to]];
            match shares.reduce(f64::min).filter(|&share| share >= 0.1) {
                Some(share) => svg.line(&corners, &heat(share), 1.5 + 5.0 * share),
                None => svg.line(&corners, NEUTRAL, 1.0),
            }
        }
    }
}

/// Labels the busiest links and then the hosts, wherever a label covers no other.
fn draw_labels(svg: &mut Svg, marks: &[&Mark], positions: &[[f64; 2]], radius: f64) {
    let mut order: Vec<_> = (0..marks.len()).collect();
    order.sort_by_key(|&number| Reverse(marks[number].urgency()));
    let (links, others): (Vec<_>, Vec<_>) =
        order.into_iter().partition(|&it| marks[it].carries_data());
    let busiest = marks[links.first().copied().unwrap_or(0)]
        .share
        .unwrap_or(0.0);
    let stands_out = |&number: &usize| marks[number].share.is_some_and(|it| it > busiest / 2.0);
    let links = links.into_iter().filter(stands_out).take(MAX_LABELLED);
    let mut taken: Vec<([f64; 2], f64)> = Vec::new();
    for number in links.chain(others) {
        let mark = marks[number];
        let text = if mark.carries_data() {
            mark.caption()
        } else {
            mark.name.into()
        };
        let half = (text.chars().count() as f64 * CHARACTER_WIDTH / 2.0).min(SIZE[0] / 2.0);
        let x = positions[number][0].clamp(half, SIZE[0] - half);
        let y = positions[number][1] - radius - 6.0;
        let covers = |(other, other_half): &([f64; 2], f64)| {
            (x - other[0]).abs() < half + other_half + 4.0 && (y - other[1]).abs() < 15.0
        };
        if taken.iter().any(covers) {
            continue;
        }
        if mark.carries_data() {
            let backing = Rectangle {
                corner: [x - half, y - 12.0],
                size: [2.0 * half, 15.0],
            };
            svg.rectangle(backing, "#ffffffd9", "none", "");
        }
        svg.text([x, y], Anchor::Middle, &text);
        taken.push(([x, y], half));
    }
}
