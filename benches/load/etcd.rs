//! An etcd of one member on loopback, with its default limits.

use std::process::Stdio;

use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::scheduler::{Outcome, free_address};

/// It stops when dropped.
pub struct Etcd {
    /// What makes a scheduler use it.
    pub setting: String,
    _process: Child,
    _dir: TempDir,
}

impl Etcd {
    pub fn start() -> Outcome<Self> {
        let (dir, endpoint) = (tempfile::tempdir()?, free_address()?);
        let (client, peer) = (format!("http://{endpoint}"), format!("http://{}", free_address()?));
        let process = Command::new("etcd")
            .args(["--listen-client-urls", &client, "--advertise-client-urls", &client])
            .args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer])
            .args(["--initial-cluster", &format!("default={peer}")])
            .current_dir(&dir)
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()?;
        Ok(Self { setting: format!("etcd.endpoints={endpoint}"), _process: process, _dir: dir })
    }
}
