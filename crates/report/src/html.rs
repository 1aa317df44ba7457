//! The elements that the page is made of.

use tracefan_plot::svg::escaped;
use tracefan_text::words::printable;

/// For whatever comes from a recording or a guest.
pub fn escape(text: &str) -> String {
    escaped(&printable(text))
}

pub fn section(title: &str, note: &str, body: &str) -> String {
    format!("<section><h2>{title}</h2><p>{note}</p>{body}</section>\n")
}

pub fn facts(facts: &[(&str, String)]) -> String {
    let items = facts
        .iter()
        .map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>"));
    format!("<dl>{}</dl>", items.collect::<String>())
}
