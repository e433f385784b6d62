//! The S3 endpoint beside nginx: `chunkherd cache` against a slice cache, and a gateway and a worker
//! against a proxy in front of that cache.
//!
//! It needs `nginx` and `wrk`. `ONLY=warm` runs the rows whose names have that word.

#[macro_use]
#[path = "../../tests/e2e/support/message.rs"]
mod message;

mod clients;
#[path = "../support/herd.rs"]
mod herd;
mod nginx;
#[path = "../support/scheduler.rs"]
mod scheduler;

use std::{env, fs, path::Path};

use bytes::Bytes;
use rand::prelude::*;

use self::{
    clients::{Access, Endpoint, KEY, Request},
    herd::{Herd, free_address},
    nginx::{Nginx, Peers},
    scheduler::Outcome,
};

const ROUNDS: usize = 3;
const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const SMALL: Objects = Objects { size: 16 * KIB, count: 3000 };
const LARGE: Objects = Objects { size: 32 * MIB, count: 12 };
const HUGE: Objects = Objects { size: 256 * MIB, count: 1 };
const DATASETS: &[&str] = &[
    "placement.min_replicas=1",
    r#"datasets=[{ prefix = "", on_demand = true, write_once = ["lake/*"] }]"#,
];

const ROWS: &[(&str, Access, Job)] = &[
    ("16 KiB objects, warm", Access::Plain, Job::Warm(SMALL, 16 * KIB)),
    ("64 KiB ranges, warm", Access::Plain, Job::Warm(LARGE, 64 * KIB)),
    ("1 MiB ranges, warm", Access::Plain, Job::Warm(LARGE, MIB)),
    ("32 MiB objects, warm", Access::Plain, Job::Warm(LARGE, 32 * MIB)),
    ("16 KiB objects, signed", Access::Signed, Job::Warm(SMALL, 16 * KIB)),
    ("16 KiB objects, over TLS", Access::Tls, Job::Warm(SMALL, 16 * KIB)),
    ("1 MiB ranges, over TLS", Access::Tls, Job::Warm(LARGE, MIB)),
    ("16 KiB objects, confirmed", Access::Plain, Job::Confirmed(SMALL)),
    ("16 KiB objects, from the disk", Access::Plain, Job::FromDisk(SMALL)),
    ("32 MiB objects, from the disk", Access::Plain, Job::FromDisk(LARGE)),
    ("16 KiB objects, cold", Access::Plain, Job::Cold(SMALL)),
    ("One object of 256 MiB, cold", Access::Plain, Job::Cold(HUGE)),
    ("Listings of 1,000 keys", Access::Plain, Job::List),
    ("Puts of 16 KiB", Access::Plain, Job::Put(SMALL)),
    ("Puts of 32 MiB", Access::Plain, Job::Put(LARGE)),
];

#[derive(Clone, Copy)]
struct Objects {
    size: u64,
    count: usize,
}

#[derive(Clone, Copy)]
enum Job {
    /// Ranges of so many bytes.
    Warm(Objects, u64),
    /// chunkherd asks the bucket about each read, and nginx passes it on.
    Confirmed(Objects),
    FromDisk(Objects),
    Cold(Objects),
    List,
    Put(Objects),
}

impl Objects {
    fn under(self, folder: &str) -> Vec<Request> {
        let path = |number| format!("/bucket/{folder}/{}/{number}", self.size);
        (0..self.count).map(|number| Request { path: path(number), ..Request::default() }).collect()
    }

    fn ranges(self, length: u64) -> Vec<Request> {
        let (all, mut rng) = (self.under("lake"), StdRng::seed_from_u64(length));
        let mut range = || Request {
            range: Some((rng.random_range(0..=self.size - length), length)),
            ..all[rng.random_range(0..self.count)].clone()
        };
        (0..20_000).map(|_| range()).collect()
    }
}

impl Job {
    /// What must have been read before it starts.
    fn cached(self) -> Vec<Request> {
        match self {
            Self::Warm(objects, _) | Self::FromDisk(objects) => objects.under("lake"),
            Self::Confirmed(objects) => objects.under("live"),
            Self::Cold(_) | Self::List | Self::Put(_) => Vec::new(),
        }
    }

    async fn rate(self, herd: &Herd, at: Endpoint, round: usize) -> Outcome<f64> {
        let (seconds, http) = (env::var("SECONDS").unwrap_or("1".into()), &herd.http);
        // What an earlier run has written must not be written out during this one.
        rustix::fs::sync();
        match self {
            Self::Warm(objects, length) => at.repeat(&objects.ranges(length), &seconds).await,
            Self::Confirmed(_) => at.repeat(&self.cached(), &seconds).await,
            Self::FromDisk(_) => {
                drop_from_page_cache(herd.root())?;
                at.once(http, &self.cached()).await
            }
            Self::Cold(objects) => {
                at.once(http, &objects.under(&format!("lake/{}-{round}", at.address.port()))).await
            }
            Self::List => {
                let path = "/bucket?list-type=2&prefix=lake%2Flisted%2F".into();
                at.repeat(&[Request { path, ..Request::default() }], &seconds).await
            }
            Self::Put(objects) => {
                let body = Some(Bytes::from(vec![1; objects.size as usize]));
                let put = |request| Request { body: body.clone(), ..request };
                at.once(http, &Vec::from_iter(objects.under("puts").into_iter().map(put))).await
            }
        }
    }
}

/// The bucket's own files stay, since they are in `root` itself.
fn drop_from_page_cache(root: &Path) -> Outcome {
    let files = walkdir::WalkDir::new(root).min_depth(2).into_iter().flatten();
    for file in files.filter_map(|file| fs::File::open(file.path()).ok()) {
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?;
    }
    Ok(())
}

/// Starts a cache and a gateway. Returns each after its peer.
async fn contenders(herd: &mut Herd, peers: &Peers, access: Access) -> Outcome<[Endpoint; 4]> {
    let (flags, peers): (&[_], _) = match access {
        Access::Plain => (&["--allow-writes"], peers.plain),
        Access::Signed => (&["--s3-keys-file=keys"], peers.plain),
        Access::Tls => (&["--tls-cert=cert.pem", "--tls-key=key.pem"], peers.secure),
    };
    let (cache, gateway) = (free_address()?, free_address()?);
    let listen = [cache, gateway].map(|address| format!("--s3-listen={address}"));
    herd.add_cache(&[flags, &[&listen[0], "--write-once=lake/*"]].concat()).await?;
    herd.add_gateway(&[flags, &[&listen[1]]].concat()).await?;
    Ok([peers[0], cache, peers[1], gateway].map(|address| Endpoint { address, access }))
}

#[tokio::main]
async fn main() -> Outcome {
    let (mut herd, worker) = (Herd::start(DATASETS).await?, free_address()?);
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()])?;
    fs::write(herd.root().join("cert.pem"), certified.cert.pem())?;
    fs::write(herd.root().join("key.pem"), certified.signing_key.serialize_pem())?;
    fs::write(herd.root().join("keys"), KEY.join(" "))?;
    let (_bucket, bucket) = Nginx::bucket(herd.root(), &[SMALL, LARGE, HUGE].map(|it| it.size))?;
    let (_nginx, peers) = Nginx::peers(herd.root(), bucket)?;
    herd.use_bucket(bucket);
    herd.add_worker(worker, worker, &[]).await?;

    let only = env::var("ONLY").unwrap_or_default();
    println!("{:<32}{:>9}{:>7}{:>9}{:>9}", "A second", "nginx", "cache", "proxied", "gateway");
    for access in [Access::Plain, Access::Signed, Access::Tls] {
        let endpoints = contenders(&mut herd, &peers, access).await?;
        for (name, _, job) in ROWS.iter().filter(|row| row.1 == access && row.0.contains(&only)) {
            let mut rates = [[0.0; ROUNDS]; 4];
            for round in 0..ROUNDS {
                for (at, rates) in endpoints.iter().zip(&mut rates) {
                    at.once(&herd.http, &job.cached()).await?;
                    rates[round] = job.rate(&herd, *at, round).await?;
                }
            }
            let [nginx, cache, proxied, gateway] = rates.map(|mut rates| {
                rates.sort_by(f64::total_cmp);
                rates[ROUNDS / 2]
            });
            let (cache, gateway) = (cache / nginx, gateway / proxied);
            println!("{name:<32}{nginx:>9.1}{cache:>7.2}{proxied:>9.1}{gateway:>9.2}");
        }
    }
    Ok(())
}
