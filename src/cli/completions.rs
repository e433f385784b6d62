//! `chunkherd completions`: a completion script for a shell.

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, shared::output};

const EXAMPLES: &str = "\
Examples:
  source <(chunkherd completions bash)
  chunkherd completions fish > ~/.config/fish/completions/chunkherd.fish";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The shell to complete in
    shell: Shell,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "chunkherd", &mut script);
    output::line(String::from_utf8_lossy(&script).trim_end())
}
