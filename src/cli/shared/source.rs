//! The flag of every command that opens a source.

use crate::source::{Credentials, Error, Source};

#[derive(Debug, Clone, Copy, clap::Args)]
pub struct SourceArgs {
    /// With no keys in AWS_, GOOGLE_ or AZURE_ variables or in ~/.aws, use the machine's own cloud identity
    #[arg(long, env = "CHUNKHERD_INSTANCE_CREDENTIALS")]
    instance_credentials: bool,
}

impl SourceArgs {
    pub fn open(&self, location: &str) -> Result<Source, Error> {
        Source::open(location, &Credentials::from_env(self.instance_credentials))
    }
}
