//! The stored form of [`Work`](crate::Work). It names results, and travels to tasks.
//!
//! A field that is added here must be left out when it has its default, or all stored results lose their names.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::{collections::BTreeMap, fmt};
use tracefan_replay::{Filter, Privilege, Window};
use tracefan_text::words::printable;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Key {
    pub trace: bool,
    /// The options of each analysis, by its name.
    pub analyses: BTreeMap<String, Value>,
    pub filter: StoredFilter,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    User,
    Kernel,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StoredFilter {
    only: Option<Mode>,
    process: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pid: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    thread: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    on_cpu: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    function: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    region: Option<String>,
    values: bool,
    #[serde(with = "as_text")]
    window: Option<Window>,
}

mod as_text {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
    use tracefan_replay::Window;

    pub fn serialize<S: Serializer>(window: &Option<Window>, to: S) -> Result<S::Ok, S::Error> {
        window.map(|window| window.to_string()).serialize(to)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Option<Window>, D::Error> {
        let text = Option::<String>::deserialize(from)?;
        text.map(|text| text.parse().map_err(D::Error::custom))
            .transpose()
    }
}

impl From<&Filter> for StoredFilter {
    fn from(filter: &Filter) -> Self {
        // Naming each field makes a new one an error here, and not a key that ignores it.
        let Filter {
            only,
            process,
            pid,
            thread,
            on_cpu,
            function,
            region,
            gates: _,
            window,
            values,
        } = filter.clone();
        Self {
            only: only.map(|only| match only {
                Privilege::User => Mode::User,
                Privilege::Kernel => Mode::Kernel,
            }),
            process,
            pid,
            thread,
            on_cpu,
            function,
            region,
            values,
            window,
        }
    }
}

impl From<&StoredFilter> for Filter {
    fn from(stored: &StoredFilter) -> Self {
        Self {
            only: stored.only.map(|only| match only {
                Mode::User => Privilege::User,
                Mode::Kernel => Privilege::Kernel,
            }),
            process: stored.process.clone(),
            pid: stored.pid,
            thread: stored.thread,
            on_cpu: stored.on_cpu,
            function: stored.function.clone(),
            region: stored.region.clone(),
            gates: Default::default(),
            window: stored.window,
            values: stored.values,
        }
    }
}

impl Key {
    /// What the store gets as the options of results.
    pub fn encode(&self) -> Vec<String> {
        vec![serde_json::to_string(self).expect("all its maps have strings as keys")]
    }

    /// The reverse of [`Self::encode`].
    pub fn decode(options: &[String]) -> Option<Self> {
        match options {
            [json] => serde_json::from_str(json).ok(),
            _ => None,
        }
    }

    /// Reads the list of flags under which the first release stored its results.
    pub fn from_flags(flags: &[String]) -> Option<Self> {
        let mut key = Self::default();
        let mut cache = Map::new();
        for flag in flags {
            match flag.split_once('=').unwrap_or((flag, "")) {
                ("--analysis", "none") => {}
                ("--analysis", "trace") => key.trace = true,
                ("--analysis", name) => _ = key.analyses.insert(name.into(), Value::Null),
                ("--only", "user") => key.filter.only = Some(Mode::User),
                ("--only", "kernel") => key.filter.only = Some(Mode::Kernel),
                ("--process", name) => key.filter.process = Some(name.into()),
                ("--values", "") => key.filter.values = true,
                ("--window", window) => key.filter.window = Some(window.parse().ok()?),
                ("--cache", levels) => _ = cache.insert("cache".into(), levels.into()),
                ("--warm-up", length) => _ = cache.insert("warm_up".into(), length.into()),
                _ => return None,
            }
        }
        if let Some(options) = key.analyses.get_mut("cache") {
            *options = cache.into();
        }
        Some(key)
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
        spell(&serde_json::json!(self.filter), &mut flags);
        for options in self.analyses.values() {
            spell(options, &mut flags);
        }
        formatter.write_str(&printable(&flags.join(" ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from_flags(line: &str) -> Option<Key> {
        Key::from_flags(&Vec::from_iter(line.split(' ').map(String::from)))
    }

    const ALL: &str = "--analysis=trace --analysis=cache --analysis=mix --only=user --process=--a=b --values \
                       --window=0,5,9,1,2,3,4 --cache=line=64,l1i=none --warm-up=full";

    #[test]
    fn the_stored_form_is_frozen() {
        let stored = concat!(
            r#"{"trace":true,"analyses":{"cache":{"cache":"line=64,l1i=none","warm_up":"full"},"mix":null},"#,
            r#""filter":{"only":"user","process":"--a=b","values":true,"window":"0,5,9,1,2,3,4"}}"#
        );
        let key = from_flags(ALL).unwrap();
        assert_eq!(key.encode(), [stored]);
        assert_eq!(Key::decode(&[stored.into()]), Some(key));
    }

    #[test]
    fn a_key_is_shown_as_the_flags_that_give_it() {
        for flags in [ALL, "--analysis=none"] {
            assert_eq!(from_flags(flags).unwrap().to_string(), flags);
        }
    }

    #[test]
    fn an_unknown_option_is_not_passed_over() {
        assert_eq!(from_flags("--analysis=mix --later=1"), None);
        let later = r#"{"trace":true,"analyses":{},"filter":{"later":1}}"#;
        assert_eq!(Key::decode(&[later.into()]), None);
    }
}
