//! Destination-modulo routing on a fat tree.
//!
//! A node on level l has one digit for each level: those below l say which parents lead to it,
//! the others which hosts lie under it.

use super::units;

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

    pub fn hosts(&self) -> usize {
        product(self.levels.iter().map(|level| level.children))
    }

    pub fn cables(&self) -> usize {
        self.levels.last().map_or(0, |level| level.cables_end)
    }

    fn digits(&self, mut rank: usize) -> Vec<usize> {
        let digit = |level: &Level| {
            let digit = rank % level.children;
            rank /= level.children;
            digit
        };
        self.levels.iter().map(digit).collect()
    }

    /// The cable at this port of the node with these digits on this level.
    fn cable(&self, level: usize, digits: &[usize], port: usize) -> usize {
        let node = self
            .levels
            .iter()
            .enumerate()
            .rev()
            .fold(0, |node, (l, it)| {
                node * if l < level { it.parents } else { it.children } + digits[l]
            });
        let first = level
            .checked_sub(1)
            .map_or(0, |below| self.levels[below].cables_end);
        first + node * self.levels[level].parents * self.levels[level].parallel + port
    }

    /// Each cable on the way, and whether it is crossed upwards. The router needs none.
    pub fn hops(&self, [source, destination]: [usize; 2]) -> Vec<(usize, bool)> {
        let mut hops = Vec::new();
        if source.max(destination) >= self.hosts() {
            return hops;
        }
        let (mut digits, goal) = (self.digits(source), self.digits(destination));
        let (mut height, mut selector) = (0, destination);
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
