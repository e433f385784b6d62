//! nginx, both as the bucket and as the peers in front of it.

use std::{
    fmt::Write,
    fs,
    net::SocketAddr,
    path::Path,
    process::{Child, Command},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use rand::prelude::*;

use super::{herd::free_address, scheduler::Outcome};

const LISTED_KEYS: usize = 1000;

/// It stops, with its workers, when it is dropped.
pub struct Nginx(Child);

/// A slice cache, and a proxy in front of that.
pub struct Peers {
    pub plain: [SocketAddr; 2],
    pub secure: [SocketAddr; 2],
}

impl Nginx {
    /// Every key that ends in `/SIZE/NUMBER` is an object, for each of `sizes`. Puts go to `puts/`.
    pub fn bucket(root: &Path, sizes: &[u64]) -> Outcome<(Self, SocketAddr)> {
        for &size in sizes {
            let mut noise = vec![0; size as usize];
            StdRng::seed_from_u64(size).fill_bytes(&mut noise);
            fs::write(root.join(size.to_string()), noise)?;
        }
        let mut listing = String::from("<ListBucketResult><IsTruncated>false</IsTruncated>");
        for number in 0..LISTED_KEYS {
            write!(
                listing,
                "<Contents><Key>lake/listed/{number}</Key><ETag>\"{number}\"</ETag><Size>1</Size>\
                 <LastModified>2024-01-01T00:00:00.000Z</LastModified></Contents>"
            )?;
        }
        fs::write(root.join("listing"), listing + "</ListBucketResult>")?;
        let address = free_address()?;
        let server = format!(
            r"server {{
                listen {address}; root .;
                location ^~ /bucket/puts/ {{ dav_methods PUT; create_full_put_path on; }}
                location ~ /(\d+)/\d+$ {{ try_files /$1 =404; }}
                location ~ ^/bucket/?$ {{ try_files /listing =404; }}
            }}"
        );
        Ok((Self::start(root, "bucket", &server)?, address))
    }

    /// They cache what is under `lake/`, and pass all else on.
    pub fn peers(root: &Path, bucket: SocketAddr) -> Outcome<(Self, Peers)> {
        let [cache, front, secure_cache, secure_front] = [(); 4].map(|()| free_address());
        let (cache, front, secure_cache, secure_front) =
            (cache?, front?, secure_cache?, secure_front?);
        let servers = format!(
            "upstream bucket {{ server {bucket}; keepalive 64; keepalive_requests 100000000; }}
            upstream cache {{ server {cache}; keepalive 64; keepalive_requests 100000000; }}
            ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3;
            proxy_cache_path slices keys_zone=slices:32m use_temp_path=off inactive=1d;
            proxy_http_version 1.1; proxy_set_header Connection ''; proxy_request_buffering off;
            proxy_buffer_size 256k; proxy_buffers 4 256k; proxy_busy_buffers_size 256k;
            client_body_buffer_size 256k;
            server {{
                listen {cache}; listen {secure_cache} ssl;
                location / {{ proxy_pass http://bucket; proxy_buffering off; }}
                location /bucket/lake/ {{
                    proxy_pass http://bucket; proxy_buffer_size 4k; slice 1m; proxy_cache slices;
                    proxy_cache_key $uri$slice_range; proxy_cache_valid 200 206 1d;
                    proxy_set_header Connection ''; proxy_set_header Range $slice_range;
                }}
            }}
            server {{
                listen {front}; listen {secure_front} ssl; proxy_buffering off;
                location / {{ proxy_pass http://bucket; }}
                location /bucket/lake/ {{ proxy_pass http://cache; }}
            }}"
        );
        let peers = Peers { plain: [cache, front], secure: [secure_cache, secure_front] };
        Ok((Self::start(root, "peers", &servers)?, peers))
    }

    fn start(root: &Path, name: &str, servers: &str) -> Outcome<Self> {
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let temporary = temporary.map(|kind| format!("{kind}_temp_path t;")).concat();
        let settings = format!(
            "daemon off; user root; worker_processes auto; worker_rlimit_nofile 16384;
            pid {name}.pid; events {{}}
            http {{
                access_log off; sendfile on; keepalive_requests 100000000; {temporary}
                open_file_cache max=10000; client_max_body_size 0; {servers}
            }}"
        );
        fs::write(root.join(format!("{name}.conf")), settings)?;
        let mut nginx = Command::new("nginx");
        nginx.arg("-p").arg(root).args(["-e", "stderr", "-c", &format!("{name}.conf")]);
        Ok(Self(nginx.spawn()?))
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        if kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM).is_ok() {
            drop(self.0.wait());
        }
    }
}
