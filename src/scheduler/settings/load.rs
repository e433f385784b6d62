//! Layers the file, the variables and the flags.

use std::path::{Path, PathBuf};

use config::{Config, ConfigError, FileFormat};

use super::{Settings, SettingsError};
use crate::net;

const PREFIX: &str = "CHUNKHERD_";

/// Where settings come from, weakest first.
#[derive(Debug, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// Names and values. Those without the `CHUNKHERD_` prefix are ignored.
    pub variables: Vec<(String, String)>,
    /// Dotted keys and values.
    pub flags: Vec<(String, String)>,
}

impl Sources {
    /// The settings, if they all make sense.
    pub fn load(&self) -> Result<Settings, SettingsError> {
        let mut layers = Vec::new();
        if let Some(path) = &self.file {
            layers.push(file_layer(path)?);
        }
        for (name, value) in &self.variables {
            if let Some(key) = key_of(name) {
                layers.push(single_layer(name, &key, value)?);
            }
        }
        for (key, value) in &self.flags {
            layers.push(single_layer(&format!("the flag for {key}"), key, value)?);
        }
        let settings = merge(layers).map_err(|error| describe("the settings", error))?;
        settings.check()?;
        Ok(settings)
    }

    /// The `CHUNKHERD_` variables that name neither a setting nor anything under a section.
    pub fn unknown_variables(&self) -> impl Iterator<Item = &str> {
        let names = self.variables.iter().map(|(name, _)| name.as_str());
        names.filter(|name| name.starts_with(PREFIX) && key_of(name).is_none())
    }
}

fn key_of(variable: &str) -> Option<String> {
    let key = variable.strip_prefix(PREFIX)?.to_lowercase().replace("__", ".");
    let defaults = serde_json::to_value(Settings::default()).ok()?;
    defaults.get(key.split('.').next()?)?;
    Some(key)
}

fn file_layer(path: &Path) -> Result<String, SettingsError> {
    let origin = path.display().to_string();
    let unreadable = |problem| SettingsError::Unreadable { origin: origin.clone(), problem };
    let text = net::text::read(path).map_err(|error| unreadable(error.to_string()))?;
    if let Err(error) = text.parse::<toml::Table>() {
        // The library's own message takes several lines, and quotes text that may be a secret.
        let before = text.as_bytes().iter().take(error.span().map_or(0, |span| span.start));
        let line = 1 + before.filter(|&&byte| byte == b'\n').count();
        return Err(unreadable(format!("line {line} is not valid TOML: {}", error.message())));
    }
    checked(&origin, text)
}

/// A value stays text, so that `007` remains `007`, unless it is a TOML array.
fn single_layer(origin: &str, key: &str, text: &str) -> Result<String, SettingsError> {
    let array = text.parse().ok().filter(toml::Value::is_array);
    let key: Vec<_> = key.split('.').map(|part| toml::Value::from(part).to_string()).collect();
    checked(origin, format!("{} = {}", key.join("."), array.unwrap_or_else(|| text.into())))
}

/// Tries a layer on its own, so that an error can say where the bad value came from.
fn checked(origin: &str, layer: String) -> Result<String, SettingsError> {
    merge([layer.clone()]).map(|_| layer).map_err(|error| describe(origin, error))
}

fn merge(layers: impl IntoIterator<Item = String>) -> Result<Settings, ConfigError> {
    let files = layers.into_iter().map(|text| config::File::from_str(&text, FileFormat::Toml));
    Config::builder().add_source(files.collect::<Vec<_>>()).build()?.try_deserialize()
}

fn describe(origin: &str, error: ConfigError) -> SettingsError {
    let problem = match error {
        ConfigError::At { error, key: Some(key), .. } => format!("{key}: {error}"),
        // The library leaves out the dot after an index.
        ConfigError::NotFound(key) => format!("{} is required", key.replace(']', "].")),
        other => other.to_string(),
    };
    let problem = problem.replace("unknown field", "unknown key");
    SettingsError::Unreadable { origin: origin.to_owned(), problem }
}
