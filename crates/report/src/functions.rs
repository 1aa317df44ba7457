//! Where the instructions ran.

use crate::html::{escape, section};
use tracefan_analyses::{Call, Profile};
use tracefan_plot::flame::{self, Flame};
use tracefan_text::words::{grouped, percent, printable};

const FUNCTIONS: usize = 25;

fn colour(call: &Call) -> &'static str {
    match call.symbol {
        None => "#cbd2da",
        Some(symbol) if symbol.object == "[kernel]" => "#f5bd7a",
        Some(_) => "#9cc7e8",
    }
}

pub fn flame_graph(profile: &Profile) -> String {
    let calls = profile.calls();
    let total = calls.iter().map(|call| call.own).sum();
    let flames = calls.iter().filter_map(|call| {
        let percent = percent(call.inclusive, total);
        let share = percent / 100.0;
        if !flame::is_visible(call.depth, share) {
            return None;
        }
        let name = printable(&call.name());
        Some(Flame {
            depth: call.depth,
            share,
            colour: colour(call),
            hint: format!(
                "{name}: {} instructions, {percent:.1}%",
                grouped(call.inclusive)
            ),
            name,
        })
    });
    section(
        "Flame graph",
        "Each function is under its caller, and as wide as its instructions with those of its callees. \
         Processes are grey, user code is blue, and the kernel orange.",
        &flame::draw(&flames.collect::<Vec<_>>()),
    )
}

pub fn hottest(profile: &Profile) -> String {
    let functions = profile.functions();
    let total = functions.iter().map(|row| row.instructions).sum();
    let mut table = String::from(
        "<table><tr><th>instructions<th>share<th><th>inclusive<th>process<th>object<th>function",
    );
    for row in functions.iter().take(FUNCTIONS) {
        let share = percent(row.instructions, total);
        table += &format!(
            r#"<tr><td>{}<td>{share:.1}%<td><i style="width:{share:.1}%"></i><td>{:.1}%<td>{}<td>{}<td>{}"#,
            grouped(row.instructions),
            percent(row.inclusive, total),
            escape(&row.process),
            escape(&row.object),
            escape(&row.function),
        );
    }
    table += "</table>";
    section(
        "Hottest functions",
        "By the instructions run in each, without those that it calls. The inclusive share has those too.",
        &table,
    )
}
