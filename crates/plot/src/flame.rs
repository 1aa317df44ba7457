//! A flame graph that grows downwards: each function is as wide as its share, under its caller.

use crate::{
    axes::WIDTH,
    svg::{Anchor, CHARACTER_WIDTH, Rectangle, Svg},
};

const ROW: f64 = 17.0;
const MAX_ROWS: usize = 48;
/// A narrower flame is left out, with all under it.
const LEAST_WIDTH: f64 = 1.0;
const PADDING: f64 = 3.0;

pub struct Flame {
    pub depth: usize,
    /// Of the whole width, from 0 to 1.
    pub share: f64,
    pub colour: &'static str,
    pub name: String,
    pub hint: String,
}

pub fn is_visible(depth: usize, share: f64) -> bool {
    depth < MAX_ROWS && share * WIDTH >= LEAST_WIDTH
}

fn fitting(name: &str, width: f64) -> String {
    let room = ((width - 2.0 * PADDING) / CHARACTER_WIDTH) as usize;
    match room {
        _ if name.chars().count() <= room => name.into(),
        0..4 => String::new(),
        _ => name.chars().take(room - 1).chain(['…']).collect(),
    }
}

/// Each of `flames` comes directly before those under it.
pub fn draw(flames: &[Flame]) -> String {
    let rows = flames
        .iter()
        .map(|flame| flame.depth + 1)
        .max()
        .unwrap_or(0);
    let mut svg = Svg::inline([WIDTH, ROW * rows as f64], "Flame graph");
    // Where the next flame of each depth starts.
    let mut lefts = vec![0.0; rows + 1];
    for flame in flames {
        let left = lefts[flame.depth];
        let width = flame.share * WIDTH;
        lefts[flame.depth] = left + width;
        lefts[flame.depth + 1] = left;
        let top = ROW * flame.depth as f64;
        let area = Rectangle {
            corner: [left, top],
            size: [(width - 0.5).max(0.5), ROW - 1.0],
        };
        svg.rectangle(area, flame.colour, "none", &flame.hint);
        let label = fitting(&flame.name, width);
        if !label.is_empty() {
            svg.coloured_text([left + PADDING, top + 12.0], Anchor::Start, "black", &label);
        }
    }
    svg.finish()
}
