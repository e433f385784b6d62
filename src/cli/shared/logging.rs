//! Logs, on standard error.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct LogArgs {
    /// How log lines are written
    #[arg(long, global = true, env = "CHUNKHERD_LOG_FORMAT", value_name = "FORMAT")]
    #[arg(value_enum, default_value_t = Format::Text)]
    log_format: Format,
    /// error, warn, info, debug or trace [default: info for services, else warn]
    #[arg(long, global = true, env = "CHUNKHERD_LOG_LEVEL", value_name = "LEVEL")]
    log_level: Option<tracing::Level>,
}

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl LogArgs {
    pub fn is_json(&self) -> bool {
        self.log_format == Format::Json
    }

    pub fn start(&self, usual: tracing::Level) {
        let level = self.log_level.unwrap_or(usual);
        // Libraries are held to warnings: below that some of them log whole headers, with tokens.
        // s3s does so for any request that it refuses.
        let filter = format!("{},s3s=off,chunkherd={level}", level.min(tracing::Level::WARN));
        let logs = tracing_subscriber::fmt()
            .with_env_filter(EnvFilter::new(filter))
            .with_writer(io::stderr)
            .log_internal_errors(false)
            .with_target(false);
        match self.log_format {
            Format::Json => logs.json().flatten_event(true).init(),
            Format::Text => {
                let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
                logs.with_ansi(colour).init();
            }
        }
    }
}
