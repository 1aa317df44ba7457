//! The stored form of [`Work`](crate::Work). It names results, and travels to tasks.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::{collections::BTreeMap, fmt};
use tracefan_replay::Filter;
use tracefan_text::words::printable;

/// Results are a cache. Change this with the form or the meaning of any built-in part, and old ones are made again.
const EDITION: &str = "results 4";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Key {
    pub trace: bool,
    /// The options of each analysis, by its name.
    pub analyses: BTreeMap<String, Value>,
    pub filter: Filter,
    pub is_interim: bool,
}

impl Key {
    /// What the store gets as the options of results.
    pub fn encode(&self) -> Vec<String> {
        let json = serde_json::to_string(self).expect("all its maps have strings as keys");
        vec![EDITION.into(), json]
    }

    /// The reverse of [`Self::encode`]. `None` for the results of another version of tracefan.
    pub fn decode(options: &[String]) -> Option<Self> {
        let key: Self = serde_json::from_str(options.last()?).ok()?;
        (key.encode() == options).then_some(key)
    }
}

/// Adds a flag for each member of `options`.
fn spell(options: &Value, flags: &mut Vec<String>) {
    let members = match options {
        Value::Null => return,
        Value::Object(members) => members,
        other => return flags.push(other.to_string()),
    };
    for (name, value) in members {
        let flag = format!("--{}", name.replace('_', "-"));
        match value {
            Value::Null | Value::Bool(false) => {}
            Value::Bool(true) => flags.push(flag),
            Value::String(text) => flags.push(format!("{flag}={text}")),
            other => flags.push(format!("{flag}={other}")),
        }
    }
}

/// For messages, as flags that a user can give again.
impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut names: Vec<&str> = self.analyses.keys().map(String::as_str).collect();
        if self.trace {
            names.insert(0, "trace");
        } else if names.is_empty() {
            names.push("none");
        }
        let mut flags: Vec<_> = names.iter().map(|it| format!("--analysis={it}")).collect();
        let unlocated = Filter {
            window: None,
            ..self.filter.clone()
        };
        spell(&json!(unlocated), &mut flags);
        if let Some(window) = self.filter.window {
            let (start, end) = window.numbers;
            flags.push(format!("--intervals={}..", window.origin));
            flags.push(format!("--instructions={start}..{end}"));
        }
        for options in self.analyses.values() {
            spell(options, &mut flags);
        }
        formatter.write_str(&printable(&flags.join(" ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key() -> Key {
        Key {
            trace: true,
            analyses: [
                ("cache".into(), json!({"warm_up": "full"})),
                ("mix".into(), Value::Null),
            ]
            .into(),
            filter: Filter {
                process: Some("--a=b".into()),
                values: true,
                ..Filter::default()
            },
            is_interim: false,
        }
    }

    #[test]
    fn a_key_is_read_back_unless_it_is_of_another_edition() {
        let mut options = key().encode();
        assert_eq!(Key::decode(&options), Some(key()));
        assert_eq!(Key::decode(&options[1..]), None);
        options[0].push('0');
        assert_eq!(Key::decode(&options), None);
    }

    #[test]
    fn a_key_is_shown_as_the_flags_that_give_it() {
        assert_eq!(Key::default().to_string(), "--analysis=none");
        assert_eq!(
            key().to_string(),
            "--analysis=trace --analysis=cache --analysis=mix --process=--a=b --values --warm-up=full"
        );
    }

    #[test]
    fn an_unknown_option_is_not_passed_over() {
        let mut later = key().encode();
        later[1] = later[1].replace(r#""values""#, r#""later":1,"values""#);
        assert_eq!(Key::decode(&later), None);
    }
}
