//! The `[tls]` and `[auth]` sections. They hold paths only, so settings can be shown freely.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Settings, SettingsError, check::require};
use crate::{
    client::{Connection, ConnectionBuilder, ConnectionError},
    net::{dialer::with_scheme, listener::is_exposed, server_tls::ServerTls, tokens::Tokens},
};

#[derive(Debug, Clone, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    /// With `key`, turns TLS on for both ports.
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// Every client must show a certificate from one of these authorities.
    pub client_ca: Option<PathBuf>,
    /// The authorities of the other schedulers' certificates. Unset means the system's.
    pub peer_ca: Option<PathBuf>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Auth {
    /// Lines of `ROLE TOKEN [WORKER_ID]`. Unset means that every caller may do everything.
    pub tokens_file: Option<PathBuf>,
    /// The admin token that this scheduler shows to the others.
    pub peer_token_file: Option<PathBuf>,
    pub allow_unauthenticated: bool,
}

impl Settings {
    pub(super) fn check_security(&self) -> Result<(), SettingsError> {
        let Tls { cert, key, client_ca, peer_ca } = &self.tls;
        require(cert.is_none() || key.is_some(), "tls.key", "be set along with tls.cert")?;
        let wants_tls = key.is_some() || client_ca.is_some() || peer_ca.is_some();
        require(cert.is_some() || !wants_tls, "tls.cert", "be set along with the rest of [tls]")?;

        let authenticates = self.auth.tokens_file.is_some() || client_ca.is_some();
        for (key, address) in [("listen", self.listen), ("http_listen", self.http_listen)] {
            if is_exposed(address) && !authenticates && !self.auth.allow_unauthenticated {
                let problem = format!(
                    "{address} is open beyond loopback, with no authentication. Either require \
                     tokens with auth.tokens_file = \"FILE\" (lines of `ROLE TOKEN`), or, on a \
                     network that you trust, set auth.allow_unauthenticated = true \
                     (--allow-unauthenticated)"
                );
                return Err(SettingsError::invalid(key, problem));
            }
        }
        Ok(())
    }

    /// Reads the certificate files, if TLS is on.
    pub fn server_tls(&self) -> Result<Option<ServerTls>, SettingsError> {
        let Tls { cert: Some(cert), key: Some(key), client_ca, .. } = &self.tls else {
            return Ok(None);
        };
        let tls = ServerTls::open(cert, key, client_ca.as_deref());
        tls.map(Some).map_err(|error| SettingsError::invalid("tls", error))
    }

    /// Reads the tokens file, if there is one.
    pub fn tokens(&self) -> Result<Option<Tokens>, SettingsError> {
        let tokens = self.auth.tokens_file.as_deref().map(Tokens::open).transpose();
        tokens.map_err(|error| SettingsError::invalid("auth.tokens_file", error))
    }

    /// A connection to another scheduler of the same service, which is secured as this one is.
    pub fn peer(&self, address: &str) -> Result<Connection, ConnectionError> {
        match (self.connection_to(address), &self.auth.peer_token_file) {
            (builder, Some(token)) => builder.token_file(token).build(),
            (builder, None) => builder.build(),
        }
    }

    /// A connection to another cluster. It has this scheduler's certificates, and no token.
    pub fn delegate(&self, addresses: &str) -> Result<Connection, SettingsError> {
        let connection = self.connection_to(addresses).build();
        connection.map_err(|error| SettingsError::invalid("datasets.served_by", error))
    }

    fn connection_to(&self, addresses: &str) -> ConnectionBuilder {
        let mut builder = Connection::builder(with_scheme(addresses, self.tls.cert.is_some()));
        if let Some(ca) = &self.tls.peer_ca {
            builder = builder.ca_file(ca);
        }
        if let Tls { cert: Some(cert), key: Some(key), client_ca: Some(_), .. } = &self.tls {
            builder = builder.identity_files(cert, key);
        }
        builder
    }
}
