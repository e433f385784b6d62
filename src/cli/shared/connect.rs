//! The flags of every command that talks to a scheduler.

use std::path::PathBuf;

use crate::{
    api::admin_service_client::AdminServiceClient,
    client::Connection,
    net::{bearer::Bearer, client_tls::ClientTls},
};

pub type Admin = AdminServiceClient<Connection>;

/// They are global, so a command with subcommands takes them before or after the subcommand.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Connection", about = None, long_about = None)]
pub struct ConnectArgs {
    /// The scheduler, or several with commas between them; https://HOST:PORT for TLS
    #[arg(long, global = true, env = "CHUNKHERD_SCHEDULER", value_name = "ADDR")]
    #[arg(default_value = "127.0.0.1:7070", value_delimiter = ',')]
    pub scheduler: Vec<String>,
    /// A bearer token. Other users can see flags: prefer the variable, or --token-file
    #[arg(long, global = true, env = "CHUNKHERD_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A file that holds the bearer token, read again when it changes. Wins over --token
    #[arg(long, global = true, env = "CHUNKHERD_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust the authorities in this PEM file
    #[arg(long, global = true, env = "CHUNKHERD_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// Use TLS, and show this PEM client certificate
    #[arg(long, global = true, env = "CHUNKHERD_CLIENT_CERT", value_name = "FILE")]
    #[arg(requires = "client_key")]
    client_cert: Option<PathBuf>,
    /// The key of the client certificate
    #[arg(long, global = true, env = "CHUNKHERD_CLIENT_KEY", value_name = "FILE")]
    #[arg(requires = "client_cert")]
    client_key: Option<PathBuf>,
    /// Use TLS, and expect this name in the scheduler's certificate
    #[arg(long, global = true, env = "CHUNKHERD_SERVER_NAME", value_name = "NAME")]
    server_name: Option<String>,
}

impl ConnectArgs {
    pub fn connection(&self) -> anyhow::Result<Connection> {
        let mut builder = Connection::builder(&self.scheduler);
        if let Some(token) = self.token() {
            builder = builder.token(token);
        }
        if let Some(path) = &self.token_file {
            builder = builder.token_file(path);
        }
        let ClientTls { ca, identity } = self.client_tls();
        if let Some(ca) = ca {
            builder = builder.ca_file(ca);
        }
        if let Some((cert, key)) = identity {
            builder = builder.identity_files(cert, key);
        }
        if let Some(name) = &self.server_name {
            builder = builder.server_name(name);
        }
        Ok(builder.build()?)
    }

    pub fn admin(&self) -> anyhow::Result<Admin> {
        Ok(AdminServiceClient::new(self.connection()?))
    }

    /// The same trust and identity, for connections to workers.
    pub fn client_tls(&self) -> ClientTls {
        let identity = self.client_cert.clone().zip(self.client_key.clone());
        ClientTls { ca: self.ca_cert.clone(), identity }
    }

    /// The same token, for connections to workers.
    pub fn bearer(&self) -> anyhow::Result<Option<Bearer>> {
        Ok(match &self.token_file {
            Some(path) => Some(Bearer::file(path)?),
            None => self.token().map(Bearer::fixed).transpose()?,
        })
    }

    /// Templates often leave a variable set but empty.
    fn token(&self) -> Option<&str> {
        self.token.as_deref().filter(|token| !token.is_empty())
    }
}
