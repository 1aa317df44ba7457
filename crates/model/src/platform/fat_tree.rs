//! Destination-modulo routing on a fat tree.
//!
//! A node on level l has one digit for each level: those below l say which parents lead to it,
//! the others which hosts lie under it.

use super::{fabric::Topology, units};

#[derive(Debug)]
pub struct FatTree {
    levels: Vec<Level>,
}

/// The cables between the nodes of one level and their parents.
#[derive(Debug)]
struct Level {
    children: usize,
    parents: usize,
    parallel: usize,
    /// How many cables this and the lower levels have together.
    cables_end: usize,
}

fn product(factors: impl IntoIterator<Item = usize>) -> usize {
    factors.into_iter().fold(1, usize::saturating_mul)
}

impl FatTree {
    /// Parses `levels;down;up;cables`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let lists = text
            .split(';')
            .map(|list| units::list(list, |it| Ok(units::count(it)? as usize)));
        let lists = lists.collect::<Result<Vec<_>, _>>()?;
        let [count, down, up, parallel] = &lists[..] else {
            return Err("expected `levels;down;up;cables`, like 2;4,4;1,2;1,1".into());
        };
        if [down, up, parallel]
            .iter()
            .any(|list| count[..] != [list.len()])
            || down.len() > 32
        {
            return Err(
                "each list needs one entry for each level, and there are at most 32 levels".into(),
            );
        }
        let mut cables_end = 0usize;
        let levels = (0..down.len()).map(|l| {
            let cables = product(
                up[..=l]
                    .iter()
                    .chain(&down[l..])
                    .chain([&parallel[l]])
                    .copied(),
            );
            cables_end = cables_end.saturating_add(cables);
            Level {
                children: down[l],
                parents: up[l],
                parallel: parallel[l],
                cables_end,
            }
        });
        Ok(Self {
            levels: levels.collect(),
        })
    }

    /// The reverse of [`Self::position`].
    fn digits(&self, level: usize, mut position: usize) -> Vec<usize> {
        let digit = |radix: usize| {
            let digit = position % radix;
            position /= radix;
            digit
        };
        self.radixes(level).map(digit).collect()
    }

    /// How many values each digit of a node on this level has.
    fn radixes(&self, level: usize) -> impl DoubleEndedIterator<Item = usize> + ExactSizeIterator {
        let radix =
            move |(l, it): (usize, &Level)| if l < level { it.parents } else { it.children };
        self.levels.iter().enumerate().map(radix)
    }

    /// The position of the node with these digits among those of its level.
    fn position(&self, level: usize, digits: &[usize]) -> usize {
        let places = self.radixes(level).zip(digits).rev();
        places.fold(0, |position, (radix, digit)| position * radix + digit)
    }

    fn first_node(&self, level: usize) -> usize {
        (0..level).map(|below| product(self.radixes(below))).sum()
    }

    fn first_cable(&self, level: usize) -> usize {
        let below = level.checked_sub(1);
        below.map_or(0, |below| self.levels[below].cables_end)
    }

    /// The cable at this port of the node with these digits on this level.
    fn cable(&self, level: usize, digits: &[usize], port: usize) -> usize {
        let ports = self.levels[level].parents * self.levels[level].parallel;
        self.first_cable(level) + self.position(level, digits) * ports + port
    }
}

impl Topology for FatTree {
    fn hosts(&self) -> usize {
        product(self.radixes(0))
    }

    fn nodes(&self) -> usize {
        self.first_node(self.levels.len() + 1)
    }

    fn cables(&self) -> usize {
        self.first_cable(self.levels.len())
    }

    fn ends(&self, cable: usize) -> [usize; 2] {
        let height = self.levels.partition_point(|it| it.cables_end <= cable);
        let level = &self.levels[height];
        let offset = cable - self.first_cable(height);
        let child = offset / (level.parents * level.parallel);
        let mut digits = self.digits(height, child);
        digits[height] = offset % level.parents;
        let parent = self.position(height + 1, &digits);
        [
            self.first_node(height) + child,
            self.first_node(height + 1) + parent,
        ]
    }

    fn hops(&self, [source, destination]: [usize; 2]) -> Vec<(usize, bool)> {
        let mut hops = Vec::new();
        let mut digits = self.digits(0, source);
        let goal = self.digits(0, destination);
        let mut height = 0;
        let mut selector = destination;
        while height == 0 || digits[height..] != goal[height..] {
            let level = &self.levels[height];
            let port = selector % (level.parents * level.parallel);
            hops.push((self.cable(height, &digits, port), true));
            digits[height] = port % level.parents;
            selector /= level.parents;
            height += 1;
        }
        // SimGrid numbers a switch's ports downwards cable × children + child. It takes the first
        // port to the child after the one taken a level higher, and only failing that the cable
        // that the source selects.
        let mut port_above: Option<usize> = None;
        for (height, level) in self.levels[..height].iter().enumerate().rev() {
            let child = goal[height];
            let next = port_above.map(|port| (port + level.children - child) / level.children);
            let cable = next
                .filter(|&cable| cable < level.parallel)
                .unwrap_or(source % level.parallel);
            port_above = Some(cable * level.children + child);
            let parent = std::mem::replace(&mut digits[height], child);
            hops.push((
                self.cable(height, &digits, parent + cable * level.parents),
                false,
            ));
        }
        hops
    }
}
