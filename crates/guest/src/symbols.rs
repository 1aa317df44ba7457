//! From addresses to names.

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Symbol {
    pub address: u64,
    /// Zero if it is not known; the symbol then reaches to the next one.
    pub size: u64,
    pub name: String,
}

#[derive(Default)]
pub struct Symbols(Vec<Symbol>);

impl FromIterator<Symbol> for Symbols {
    fn from_iter<I: IntoIterator<Item = Symbol>>(symbols: I) -> Self {
        let mut symbols: Vec<_> = symbols.into_iter().collect();
        // Of several names for one address, the plainest comes last and is the one that is found.
        let obscurity = |name: &str| {
            (
                name.bytes().take_while(|&byte| byte == b'_').count(),
                name.len(),
            )
        };
        symbols.sort_by(|a, b| {
            a.address
                .cmp(&b.address)
                .then_with(|| obscurity(&b.name).cmp(&obscurity(&a.name)))
        });
        Self(symbols)
    }
}

impl Symbols {
    pub fn at(&self, address: u64) -> Option<&Symbol> {
        let last = self.0[..self.0.partition_point(|symbol| symbol.address <= address)].last();
        last.filter(|symbol| symbol.size == 0 || address - symbol.address < symbol.size)
    }

    /// All names of what starts at `address`.
    pub fn starting_at(&self, address: u64) -> impl Iterator<Item = &Symbol> {
        let from_there = &self.0[self.0.partition_point(|symbol| symbol.address < address)..];
        from_there
            .iter()
            .take_while(move |it| it.address == address)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Symbol> {
        self.0.iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_gets_the_plainest_name_that_covers_it() {
        let symbols: Symbols = [(16, 8, "read"), (16, 8, "__libc_read"), (32, 0, "start")]
            .into_iter()
            .map(|(address, size, name)| Symbol {
                address,
                size,
                name: name.into(),
            })
            .collect();
        let names =
            [15, 16, 23, 24, 99].map(|address| symbols.at(address).map(|symbol| &*symbol.name));
        assert_eq!(
            names,
            [None, Some("read"), Some("read"), None, Some("start")]
        );
    }
}
