//! The `[etcd]` section, which makes several schedulers one service.

use std::{path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Settings, SettingsError, check::require, value};
use crate::net::{client_tls::ClientTls, dialer::Dialer};

#[derive(Debug, Clone, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Etcd {
    /// None means the embedded store.
    #[serde(deserialize_with = "value::list")]
    pub endpoints: Vec<String>,
    /// Schedulers with the same prefix are one service.
    pub prefix: String,
    /// How long a dead leader keeps the others waiting.
    #[serde(with = "value::duration")]
    pub lease_ttl: Duration,
    /// How long a leader's main loop may hang before it steps down.
    #[serde(with = "value::duration")]
    pub stall_timeout: Duration,
    /// Whether to compact etcd's history, which is one for all of its users.
    pub compact_history: bool,
    pub user: Option<String>,
    pub password_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

impl Default for Etcd {
    fn default() -> Self {
        Self {
            endpoints: Vec::new(),
            prefix: "/chunkherd".into(),
            lease_ttl: Duration::from_secs(6),
            stall_timeout: Duration::from_secs(60),
            compact_history: true,
            user: None,
            password_file: None,
            ca: None,
            cert: None,
            key: None,
        }
    }
}

impl Etcd {
    pub fn is_used(&self) -> bool {
        !self.endpoints.is_empty()
    }

    /// Checks the endpoints, and reads the certificate files.
    pub fn dialer(&self) -> Result<Dialer, SettingsError> {
        let identity = self.cert.clone().zip(self.key.clone());
        Dialer::new(&self.endpoints, &ClientTls { ca: self.ca.clone(), identity }, None)
            .map_err(|error| SettingsError::invalid("etcd", error))
    }
}

impl Settings {
    pub(super) fn check_etcd(&self) -> Result<(), SettingsError> {
        let etcd = &self.etcd;
        require(!etcd.prefix.trim_matches('/').is_empty(), "etcd.prefix", "not be empty")?;
        let ttl = etcd.lease_ttl;
        let whole = ttl.subsec_nanos() == 0 && (2..=3600).contains(&ttl.as_secs());
        require(whole, "etcd.lease_ttl", "be whole seconds, from 2s to 1h")?;
        require(etcd.stall_timeout.as_secs() >= 1, "etcd.stall_timeout", "be at least 1s")?;
        let paired = etcd.user.is_some() == etcd.password_file.is_some();
        require(paired, "etcd.password_file", "be set along with etcd.user")?;
        require(
            etcd.cert.is_some() == etcd.key.is_some(),
            "etcd.key",
            "be set along with etcd.cert",
        )?;
        if !etcd.is_used() {
            return Ok(());
        }
        require(
            cfg!(feature = "etcd"),
            "etcd.endpoints",
            "be empty, because this chunkherd was built without etcd: build it with `--features etcd`",
        )?;
        require(
            self.advertise.is_some() || !self.listen.ip().is_unspecified(),
            "advertise",
            "be set, because other schedulers cannot tell from listen how to reach this one",
        )?;
        require(
            self.auth.tokens_file.is_none() || self.auth.peer_token_file.is_some(),
            "auth.peer_token_file",
            "hold an admin token, with which a standby follows the leader",
        )
    }
}
