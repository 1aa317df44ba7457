//! Reads profiles, from files or `<trace>` elements, and attaches them to hosts and links.

use super::profile::{Profile, Quantity};
use super::{AttachedProfile, Cable, element::Element, reader::Reader, units};
use crate::error::{Error, Result};
use std::{path::Path, sync::Arc};

impl<'a> Reader<'a> {
    pub fn attach_file(
        &mut self,
        element: Element<'a>,
        attribute: &str,
        quantity: Quantity,
        to: &[u32],
    ) -> Result<()> {
        let Some(name) = element.optional(attribute, Ok)? else {
            return Ok(());
        };
        if !self.profile_files.contains_key(name) {
            self.profile_files
                .insert(name, Arc::new(self.read_profile(element, name, None)?));
        }
        self.attach(self.profile_files[name].clone(), quantity, to);
        Ok(())
    }

    fn attach(&mut self, profile: Arc<Profile>, quantity: Quantity, to: &[u32]) {
        let attached = to.iter().map(|&resource| AttachedProfile {
            quantity,
            resource,
            profile: profile.clone(),
        });
        self.platform.profiles.extend(attached);
    }

    pub fn trace(&mut self, element: Element<'a>) -> Result<()> {
        element.leaf("id periodicity file")?;
        let period =
            element.optional("periodicity", |text| match text.trim().strip_prefix('-') {
                Some(magnitude) => units::number(magnitude).map(|_| 0.0),
                None => units::number(text),
            })?;
        let profile = match element.optional("file", Ok)? {
            Some(name) => self.read_profile(element, name, period)?,
            None => {
                let text: String = element
                    .node
                    .children()
                    .filter(|it| it.is_text())
                    .flat_map(|it| it.text())
                    .collect();
                // Finding the element's line is slow, so only a wrong trace is parsed with it.
                Profile::parse(&text, period, element.file, 1)
                    .or_else(|_| Profile::parse(&text, period, element.file, element.line()))?
            }
        };
        let earlier = self.traces.insert(element.text("id")?, Arc::new(profile));
        earlier.map_or(Ok(()), |_| Err(element.error("another trace has this id")))
    }

    pub fn trace_connect(&mut self, element: Element) -> Result<()> {
        element.leaf("kind trace element")?;
        let quantity = element.optional("kind", |kind| match kind {
            "SPEED" => Ok(Quantity::SpeedScale),
            "HOST_AVAIL" => Ok(Quantity::HostState),
            "LINK_AVAIL" => Ok(Quantity::LinkState),
            "BANDWIDTH" => Ok(Quantity::Bandwidth),
            "LATENCY" => Ok(Quantity::Latency),
            _ => Err("expected SPEED, HOST_AVAIL, LINK_AVAIL, BANDWIDTH or LATENCY".into()),
        })?;
        let quantity = quantity.unwrap_or(Quantity::HostState);
        let profile = element.get("trace", |id| {
            self.traces.get(id).cloned().ok_or("no such trace".into())
        })?;
        let resources = element.get("element", |name| match quantity {
            Quantity::SpeedScale | Quantity::HostState => {
                let host = self.platform.points[self.find_point(name)? as usize].host;
                Ok(vec![host.ok_or("it is not a host")?.0])
            }
            _ => self.find_cable(name).map(Cable::links),
        })?;
        self.attach(profile, quantity, &resources);
        Ok(())
    }

    fn read_profile(&self, element: Element, name: &str, period: Option<f64>) -> Result<Profile> {
        let beside = element.file.parent().unwrap_or(Path::new("")).join(name);
        let path = match &self.platform.config.search_path {
            Some(folder) if !beside.exists() && folder.join(name).exists() => folder.join(name),
            _ => beside,
        };
        let unreadable = |error: Error| element.error(format!("cannot read the profile {error}"));
        let text = crate::input::text::read(&path).map_err(unreadable)?;
        Profile::parse(&text, period, &path, 1)
    }
}
