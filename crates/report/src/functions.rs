//! Where the instructions ran.

use crate::html::{escape, section};
use tracefan_analyses::Profile;
use tracefan_text::words::{grouped, percent};

const FUNCTIONS: usize = 25;

pub fn hottest(profile: &Profile) -> String {
    let functions = profile.functions();
    let total = functions.iter().map(|row| row.instructions).sum();
    let mut table =
        String::from("<table><tr><th>instructions<th>share<th><th>process<th>object<th>function");
    for row in functions.iter().take(FUNCTIONS) {
        let share = percent(row.instructions, total);
        table += &format!(
            r#"<tr><td>{}<td>{share:.1}%<td><i style="width:{share:.1}%"></i><td>{}<td>{}<td>{}"#,
            grouped(row.instructions),
            escape(&row.process),
            escape(&row.object),
            escape(&row.function),
        );
    }
    table += "</table>";
    section(
        "Hottest functions",
        "By the instructions run in each, without those that it calls.",
        &table,
    )
}
