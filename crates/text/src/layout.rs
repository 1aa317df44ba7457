//! Text in columns. Every line ends with a newline.

/// Labelled values, one to a line.
pub fn facts(facts: &[(&str, String)]) -> String {
    let labels = facts.iter().map(|(label, _)| label.len());
    let width = labels.max().unwrap_or(0);
    facts
        .iter()
        .map(|(label, value)| format!("{label:width$}  {value}\n"))
        .collect()
}

/// An empty line and a table, with the first column aligned left and the others right.
pub fn table<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let mut lines = vec![header.map(String::from)];
    lines.extend(rows);
    let widths: [usize; N] = std::array::from_fn(|column| {
        let cells = lines.iter().map(|line| line[column].chars().count());
        cells.max().unwrap_or(0)
    });
    let mut text = String::from("\n");
    for line in &lines {
        text += &format!("{:1$}", line[0], widths[0]);
        for (cell, width) in line.iter().zip(widths).skip(1) {
            text += &format!("  {cell:>width$}");
        }
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_as_wide_as_their_widest_cell_in_characters() {
        let rows = [["link", "50 µs"].map(String::from)];
        assert_eq!(
            table(["a", "b"], rows.into_iter()),
            "\na         b\nlink  50 µs\n"
        );
    }
}
