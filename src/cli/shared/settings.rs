//! The flags of every command that reads the scheduler's settings.

use std::{collections::HashSet, env, path::PathBuf};

use clap::CommandFactory;

use crate::{
    cli::Cli,
    scheduler::settings::{Settings, Sources},
};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Settings")]
pub struct SettingsArgs {
    /// A TOML file. CHUNKHERD_ variables override it, and flags override both
    #[arg(long, short, global = true, env = "CHUNKHERD_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The gRPC address [default: 127.0.0.1:7070]
    #[arg(long, global = true, value_name = "ADDR")]
    listen: Option<String>,
    /// The address of the status page, /metrics, /healthz and /readyz [default: 127.0.0.1:7071]
    #[arg(long, global = true, value_name = "ADDR")]
    http_listen: Option<String>,
    /// Where the embedded store lives [default: chunkherd-data]
    #[arg(long, global = true, value_name = "DIR")]
    data_dir: Option<String>,
    /// How often estimates age and copy counts shrink [default: 60s]
    #[arg(long, global = true, value_name = "DURATION")]
    epoch: Option<String>,
    /// Listen beyond loopback with no authentication
    #[arg(long, global = true)]
    allow_unauthenticated: bool,
    /// Any other setting, as in --set placement.min_replicas=3
    #[arg(long, global = true, value_name = "KEY=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
}

impl SettingsArgs {
    pub fn load(&self) -> anyhow::Result<Settings> {
        load(self.config.clone(), self.flags())
    }

    fn flags(&self) -> Vec<(String, String)> {
        let named = [
            ("listen", self.listen.clone()),
            ("http_listen", self.http_listen.clone()),
            ("data_dir", self.data_dir.clone()),
            ("epoch", self.epoch.clone()),
            ("auth.allow_unauthenticated", self.allow_unauthenticated.then(|| "true".into())),
        ];
        let named = named.into_iter().filter_map(|(key, value)| Some((key.into(), value?)));
        self.set.iter().cloned().chain(named).collect()
    }
}

/// The checked settings of this process. Variables that mean nothing get a warning each.
pub fn load(file: Option<PathBuf>, flags: Vec<(String, String)>) -> anyhow::Result<Settings> {
    let variables = env::vars_os()
        .map(|(name, value)| (name.to_string_lossy().into(), value.to_string_lossy().into()))
        .collect();
    let sources = Sources { file, variables, flags };
    let of_flags = flag_variables(&Cli::command());
    for name in sources.unknown_variables().filter(|&name| !of_flags.contains(name)) {
        tracing::warn!("ignoring the variable {name}, which is not a setting");
    }
    Ok(sources.load()?)
}

/// Parses a flag's `KEY=VALUE`.
pub fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
    Ok((key.trim().into(), value.into()))
}

/// The variables that stand in for flags, of any command.
fn flag_variables(command: &clap::Command) -> HashSet<String> {
    let own = command.get_arguments().filter_map(|arg| Some(arg.get_env()?.to_str()?.to_owned()));
    own.chain(command.get_subcommands().flat_map(flag_variables)).collect()
}
