//! Reads a second from a real worker, gateway and S3 endpoint, beside nginx on the same files.
//!
//! It needs `nginx` and `wrk`. `SECONDS=1 cargo bench --bench serving` is a quick run.

#[macro_use]
#[path = "../tests/e2e/support/message.rs"]
mod message;

#[path = "support/herd.rs"]
mod herd;
#[path = "support/scheduler.rs"]
mod scheduler;

use std::{fs, net::SocketAddr, path::Path};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use rand::prelude::*;
use tokio::process::{Child, Command};

use self::{
    herd::{Herd, free_address},
    scheduler::Outcome,
};

const ROUNDS: usize = 5;
const READS: [(&str, &str, Option<&str>); 4] = [
    ("A 4 KiB chunk", "small", None),
    ("8 KiB of a large chunk", "large", Some("1000000-1008191")),
    ("1 MiB of a large chunk", "large", Some("1000000-2048575")),
    ("A 16 MiB chunk", "large", None),
];

/// It stops, with its workers, when it is dropped.
struct Nginx(Child);

impl Nginx {
    /// Serves the files under `root/source` at `files`, and passes those on at `proxy`.
    fn start(root: &Path, files: SocketAddr, proxy: SocketAddr) -> Outcome<Self> {
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let temporary = temporary.map(|kind| format!("{kind}_temp_path t;")).concat();
        let settings = format!(
            "daemon off; user root; worker_processes auto; pid nginx.pid; events {{}}
            http {{
                access_log off; sendfile on; keepalive_requests 100000000; {temporary}
                upstream files {{ server {files}; keepalive 64; keepalive_requests 100000000; }}
                server {{ listen {files}; location /chunks/ {{ alias source/; }} }}
                server {{ listen {proxy}; location / {{
                    proxy_pass http://files; proxy_http_version 1.1; proxy_set_header Connection '';
                    proxy_buffering off; proxy_buffer_size 256k;
                    proxy_buffers 4 256k; proxy_busy_buffers_size 256k;
                }} }}
            }}"
        );
        fs::write(root.join("nginx.conf"), settings)?;
        let mut nginx = Command::new("nginx");
        Ok(Self(nginx.arg("-p").arg(root).args(["-e", "nginx.log", "-c", "nginx.conf"]).spawn()?))
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        self.0.id().map(|id| kill(Pid::from_raw(id as i32), Signal::SIGTERM));
    }
}

async fn rate(at: SocketAddr, chunk: &str, range: Option<&str>, seconds: &str) -> Outcome<f64> {
    let mut wrk = Command::new("wrk");
    wrk.args(["-t1", "-c16", "-d", seconds, &format!("http://{at}/chunks/{chunk}")]);
    wrk.args(range.map(|range| format!("-HRange: bytes={range}")));
    let said = String::from_utf8(wrk.output().await?.stdout)?;
    let rate = said.lines().find_map(|line| line.strip_prefix("Requests/sec:"));
    Ok(rate.filter(|_| !said.contains("Non-2xx")).ok_or(said.as_str())?.trim().parse()?)
}

#[tokio::main]
async fn main() -> Outcome {
    let seconds = std::env::var("SECONDS").unwrap_or("2".into());
    let (mut herd, worker) = (Herd::start(&["placement.min_replicas=1"]).await?, free_address()?);
    let (files, proxy, s3) = (free_address()?, free_address()?, free_address()?);
    let _nginx = Nginx::start(herd.root(), files, proxy)?;
    herd.add_worker(worker, worker, &[]).await?;
    let noise = |size| StdRng::seed_from_u64(1).random_iter().take(size).collect();
    let chunks = [("small", 4 << 10), ("large", 16 << 20)].into_iter();
    herd.load(chunks.map(|(id, size)| (id.into(), noise(size)))).await?;
    let gateway = herd.add_gateway(&["--s3-listen", &s3.to_string()]).await?;

    println!("{:<24}{:>9}{:>8}{:>9}{:>9}{:>6}", "", "nginx", "worker", "proxied", "gateway", "S3");
    for (name, chunk, range) in READS {
        let mut rates = [files, worker, proxy, gateway, s3].map(|at| (at, Vec::new()));
        for _ in 0..ROUNDS {
            for (at, rates) in &mut rates {
                rates.push(rate(*at, chunk, range, &seconds).await?);
                rates.sort_by(f64::total_cmp);
            }
        }
        let [nginx, worker, proxied, gateway, s3] = rates.map(|(_, rates)| rates[ROUNDS / 2]);
        let (worker, gateway, s3) = (worker / nginx, gateway / proxied, s3 / proxied);
        println!("{name:<24}{nginx:>9.0}{worker:>8.2}{proxied:>9.0}{gateway:>9.2}{s3:>6.2}");
    }
    Ok(())
}
