//! `chunkherd config`: the settings as `serve` would read them.

use anyhow::Context;

use super::shared::{output, settings::SettingsArgs};

const EXAMPLES: &str = "\
Examples:
  chunkherd config check --config chunkherd.toml
  chunkherd config show > chunkherd.toml
  CHUNKHERD_PLACEMENT__MIN_REPLICAS=3 chunkherd config show --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    settings: SettingsArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Check the settings, and the certificates and tokens that they name
    Check,
    /// Print every setting, after the file, variables and flags
    Show,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut settings = args.settings.load()?;
    match args.action {
        Action::Check => {
            settings.server_tls()?;
            settings.tokens()?;
            if settings.etcd.is_used() {
                settings.etcd.dialer()?;
            }
            settings.discovery.watch()?;
            settings.discovery.watch()?;
            let own_address = settings.listen.to_string();
            settings.peer(&own_address).context("tls.peer_ca or auth.peer_token_file")?;
            if args.json {
                output::json(&serde_json::json!({ "valid": true }))
            } else {
                output::line("The settings are valid.")
            }
        }
        Action::Show => {
            settings.placement.replication_factor = Some(settings.placement.replication_factor());
            if args.json {
                output::json(&settings)
            } else {
                output::line(toml::to_string(&settings)?.trim_end())
            }
        }
    }
}
