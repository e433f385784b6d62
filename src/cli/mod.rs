//! The command line: one file per command, and in `shared` what several of them use.

mod backup;
mod cache;
mod chunks;
mod completions;
mod config;
mod demo;
mod explain;
mod gateway;
mod health;
mod locate;
mod orphans;
mod pause;
mod plan;
mod reservations;
mod reserve;
mod restore;
mod router;
mod serve;
mod shared;
mod simulate;
mod status;
mod worker;
mod workers;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::Level;

use self::shared::{exit, logging::LogArgs};

const EXAMPLES: &str = "\
Examples:
  chunkherd demo                      See a whole cluster at work
  chunkherd cache s3://bucket         Cache a bucket, at an S3 endpoint on 127.0.0.1:7083
  chunkherd serve                     Run a scheduler on 127.0.0.1:7070
  chunkherd chunks import ./data      Register a directory's files
  chunkherd status --wait             Wait until every copy is in place

Exit codes:
  0 done   1 failed   2 bad usage   3 needs attention   4 not found   5 unreachable   6 denied";

/// Places immutable chunks on a fleet of workers, by popularity, and tells query routers where they
/// are.
#[derive(Parser)]
#[command(name = "chunkherd", version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    log: LogArgs,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster on this machine, and watch it balance reads and lose a worker
    Demo(demo::Args),
    /// Cache a bucket behind an S3 endpoint: a scheduler, a worker and a gateway in one process
    Cache(Box<cache::Args>),
    /// Run a scheduler
    Serve(serve::Args),
    /// Run a worker: hold the chunks that the scheduler assigns, and serve them over HTTP
    Worker(Box<worker::Args>),
    /// Run a gateway: serve every chunk over HTTP, from whichever worker has it
    Gateway(Box<gateway::Args>),
    /// Run a router: answer lookups over gRPC and HTTP beside their callers, from a table of its own
    Router(router::Args),
    /// Import, list, remove or export chunks, or find those that are hot or in trouble
    Chunks(chunks::Args),
    /// Show the workers that a router would go to for a chunk
    Locate(locate::Args),
    /// Have workers fetch a job's objects, and keep them for a time
    Reserve(Box<reserve::Args>),
    /// List or release reservations
    Reservations(reservations::Args),
    /// Show the cluster's health, and what needs attention
    Status(status::Args),
    /// List, drain, undrain or forget workers
    Workers(workers::Args),
    /// Say why a chunk has the copies that it has
    Explain(explain::Args),
    /// Preview the next plan, or the plan for a changed fleet. Nothing moves
    Plan(plan::Args),
    /// Stop optional movement. Chunks still get their minimum copies
    Pause(pause::Args),
    /// Start optional movement again
    Resume(pause::Args),
    /// List or release the chunks that workers hold and the catalog lacks
    Orphans(orphans::Args),
    /// Save a live cluster's catalog and state to a file
    Backup(backup::Args),
    /// Put a backup into a live scheduler, on either store
    Restore(restore::Args),
    /// Compare placement strategies on made-up traffic or on an access log
    Simulate(Box<simulate::Args>),
    /// Check or show the scheduler's settings
    Config(config::Args),
    /// Ask one scheduler, worker or gateway whether it is ready, as a container's health check
    Health(health::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Command {
    async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(args) => demo::run(args).await,
            Self::Cache(args) => cache::run(*args).await,
            Self::Serve(args) => serve::run(args).await,
            Self::Worker(args) => worker::run(*args).await,
            Self::Gateway(args) => gateway::run(*args).await,
            Self::Router(args) => router::run(args).await,
            Self::Chunks(args) => chunks::run(args).await,
            Self::Locate(args) => locate::run(args).await,
            Self::Reserve(args) => reserve::run(*args).await,
            Self::Reservations(args) => reservations::run(args).await,
            Self::Status(args) => status::run(args).await,
            Self::Workers(args) => workers::run(args).await,
            Self::Explain(args) => explain::run(args).await,
            Self::Plan(args) => plan::run(args).await,
            Self::Pause(args) => pause::pause(args).await,
            Self::Resume(args) => pause::resume(args).await,
            Self::Orphans(args) => orphans::run(args).await,
            Self::Backup(args) => backup::run(args).await,
            Self::Restore(args) => restore::run(args).await,
            Self::Simulate(args) => simulate::run(&args),
            Self::Config(args) => config::run(args),
            Self::Health(args) => health::run(args).await,
            Self::Completions(args) => completions::run(args),
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    cli.log.start(match matches.subcommand_name() {
        Some("serve" | "worker" | "gateway" | "router") => Level::INFO,
        // It causes its own warnings, and tells of them in its own words.
        Some("demo") => Level::ERROR,
        _ => Level::WARN,
    });
    exit::report(run(cli.command), cli.log.is_json())
}

fn run(command: Command) -> anyhow::Result<()> {
    // The usual soft limit of 1,024 is less than one fleet's connections.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(command.run());
    // A blocking task that is stuck on a disk or on standard input must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn every_command_shows_examples() {
        for command in Cli::command().get_subcommands() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(help.contains("Examples:"), "{}", command.get_name());
        }
    }
}
