//! A squarified treemap of the zones and their hosts.

use super::{Load, Usage};
use crate::platform::Member;
use tracefan_plot::svg::{Anchor, CHARACTER_WIDTH, Rectangle, Svg, heat, percent};

const SIZE: [f64; 2] = [900.0, 600.0];
const FRAME: f64 = 3.0;
const HEADING: f64 = 18.0;
/// A zone whose members would get fewer square pixels each is drawn as one tile.
const SMALLEST_TILE: f64 = 25.0;

struct Tile<'a> {
    name: &'a str,
    load: Load,
    /// The largest first. A host has none.
    members: Vec<Tile<'a>>,
}

impl<'a> Tile<'a> {
    fn of(usage: &'a Usage, members: &[Vec<Member>], member: Member) -> Self {
        let zone = match member {
            Member::Zone(zone) => zone,
            Member::Host(host) => {
                return Self {
                    name: usage.platform.name(host),
                    load: usage.hosts[host.index()],
                    members: Vec::new(),
                };
            }
        };
        let inner = members[zone].iter().map(|&it| Self::of(usage, members, it));
        let mut inner: Vec<_> = inner.filter(|it| it.load.capacity > 0.0).collect();
        // At single precision, so that rounding does not shuffle hosts that are alike.
        inner.sort_by(|a, b| (b.load.capacity as f32).total_cmp(&(a.load.capacity as f32)));
        Self {
            name: usage.platform.0.zone_name(zone),
            load: Load {
                capacity: inner.iter().map(|it| it.load.capacity).sum(),
                used: inner.iter().map(|it| it.load.used).sum(),
            },
            members: inner,
        }
    }

    fn draw(&self, svg: &mut Svg, area: Rectangle) {
        let [x, y] = area.corner;
        let [width, height] = area.size;
        let share = self.load.share();
        let caption = format!("{}: {}", self.name, percent(share));
        let fits = |text: &str| text.chars().count() as f64 * CHARACTER_WIDTH + 4.0 <= width;
        let has_room = width * height >= SMALLEST_TILE * self.members.len() as f64
            && width.min(height) > 4.0 * FRAME;
        if self.members.is_empty() || !has_room {
            svg.rectangle(area, &heat(share), "white", &caption);
            let ink = if share > 0.7 { "white" } else { "black" };
            let lines = [self.name, &percent(share)];
            for (line, offset) in lines.into_iter().zip([-3.0, 13.0]) {
                if fits(line) && height > 2.0 * HEADING {
                    let centre = [x + width / 2.0, y + height / 2.0 + offset];
                    svg.coloured_text(centre, Anchor::Middle, ink, line);
                }
            }
            return;
        }
        svg.rectangle(area, "white", "#334155", &caption);
        let has_heading = fits(&caption) && height > 3.0 * HEADING;
        let top = if has_heading { HEADING } else { FRAME };
        if has_heading {
            svg.text([x + FRAME + 1.0, y + 14.0], Anchor::Start, &caption);
        }
        let inside = Rectangle {
            corner: [x + FRAME, y + top],
            size: [width - 2.0 * FRAME, height - top - FRAME],
        };
        let weights: Vec<_> = self.members.iter().map(|it| it.load.capacity).collect();
        for (member, area) in self.members.iter().zip(squarify(&weights, inside)) {
            member.draw(svg, area);
        }
    }
}

pub fn draw(usage: &Usage) -> String {
    let mut svg = Svg::new(SIZE, &format!("Use of the hosts {}", usage.period()));
    let root = Tile::of(usage, &usage.platform.0.members_by_zone(), Member::Zone(0));
    let area = Rectangle {
        corner: [10.0, 36.0],
        size: [SIZE[0] - 20.0, SIZE[1] - 70.0],
    };
    root.draw(&mut svg, area);
    svg.heat_legend([10.0, SIZE[1] - 24.0]);
    let note = "area is a host's speed times its cores";
    svg.text([SIZE[0] - 10.0, SIZE[1] - 13.0], Anchor::End, note);
    svg.finish()
}

/// Divides the area among weights that are sorted from the largest. Tiles are laid in strips along
/// the shorter side, and a strip takes tiles as long as that brings its worst one nearer a square.
fn squarify(weights: &[f64], mut free: Rectangle) -> Vec<Rectangle> {
    let scale = free.size[0] * free.size[1] / weights.iter().sum::<f64>();
    let areas: Vec<_> = weights.iter().map(|weight| weight * scale).collect();
    let mut tiles = Vec::new();
    while tiles.len() < areas.len() {
        let rest = &areas[tiles.len()..];
        let along = usize::from(free.size[1] < free.size[0]);
        let across = 1 - along;
        let side = free.size[along].max(f64::MIN_POSITIVE);
        let worst_ratio = |count: usize, total: f64| {
            let square = (total / side).powi(2);
            (rest[0] / square).max(square / rest[count - 1])
        };
        let mut count = 1;
        let mut total = rest[0];
        while count < rest.len()
            && worst_ratio(count + 1, total + rest[count]) <= worst_ratio(count, total)
        {
            total += rest[count];
            count += 1;
        }
        let mut tile = free;
        tile.size[across] = (total / side).min(free.size[across]);
        for area in &rest[..count] {
            tile.size[along] = side * area / total;
            tiles.push(tile);
            tile.corner[along] += tile.size[along];
        }
        free.corner[across] += tile.size[across];
        free.size[across] -= tile.size[across];
    }
    tiles
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tiles_have_their_weights_as_areas_and_are_nearly_square() {
        let weights = [6.0, 6.0, 4.0, 3.0, 2.0, 2.0, 1.0];
        let whole = Rectangle {
            corner: [0.0; 2],
            size: [6.0, 4.0],
        };
        let tiles = squarify(&weights, whole);
        assert_eq!(
            tiles[1],
            Rectangle {
                corner: [0.0, 2.0],
                size: [3.0, 2.0]
            }
        );
        for (tile, weight) in tiles.iter().zip(weights) {
            let [width, height] = tile.size;
            assert!((width * height - weight).abs() < 1e-9, "{tile:?}");
            assert!(width.max(height) < 3.0 * width.min(height), "{tile:?}");
            assert!(tile.corner[0] + width < 6.0 + 1e-9 && tile.corner[1] + height < 4.0 + 1e-9);
        }
    }
}
