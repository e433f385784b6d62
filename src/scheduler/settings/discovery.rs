//! The `[discovery]` section.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    SettingsError,
    check::{require, require_timer},
    value,
};
use crate::{
    scheduler::source_watch::Watch,
    source::{Credentials, Selection, Source},
};

#[derive(Debug, Clone, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Discovery {
    /// A directory or a bucket's URL. Unset means no discovery.
    pub source: Option<String>,
    pub prefix: String,
    #[serde(deserialize_with = "value::some_number")]
    pub depth: Option<u32>,
    pub marker: Option<String>,
    /// From the end of one listing to the start of the next.
    #[serde(with = "value::duration")]
    pub interval: Duration,
    pub remove_vanished: bool,
    #[serde(deserialize_with = "value::number")]
    pub max_vanished_share: f64,
    pub instance_credentials: bool,
}

impl Default for Discovery {
    fn default() -> Self {
        Self {
            source: None,
            prefix: String::new(),
            depth: None,
            marker: None,
            interval: Duration::from_mins(1),
            remove_vanished: false,
            max_vanished_share: 0.5,
            instance_credentials: false,
        }
    }
}

impl Discovery {
    pub(super) fn check(&self) -> Result<(), SettingsError> {
        let has_source = self.source.as_ref().is_some_and(|source| !source.is_empty());
        let key = "discovery.source";
        require(
            has_source || *self == Self::default(),
            key,
            "be set along with the rest of [discovery]",
        )?;
        require_timer(self.interval, "discovery.interval")?;
        let share = self.max_vanished_share > 0.0 && self.max_vanished_share <= 1.0;
        require(share, "discovery.max_vanished_share", "be above 0 and at most 1")?;
        self.selection().map(drop)
    }

    /// Opens the source, if there is one. Makes no network call.
    pub fn watch(&self) -> Result<Option<Watch>, SettingsError> {
        let Some(location) = &self.source else { return Ok(None) };
        let source = Source::open(location, &Credentials::from_env(self.instance_credentials))
            .map_err(|error| SettingsError::invalid("discovery.source", error))?;
        let share = self.remove_vanished.then_some(self.max_vanished_share);
        Ok(Some(Watch::new(source, self.selection()?, share)))
    }

    fn selection(&self) -> Result<Selection, SettingsError> {
        Selection::new(&self.prefix, self.depth.map(|depth| depth as usize))
            .and_then(|selection| selection.marked_by(self.marker.as_deref()))
            .map_err(|error| SettingsError::invalid("discovery", error))
    }
}
