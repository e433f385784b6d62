//! Steady reads through the gateways, each tried once and checked byte for byte.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::{sync::RwLock, task::JoinSet, time::sleep};

use crate::support::eventually;

const READERS_PER_GATEWAY: usize = 2;
const PAUSE: Duration = Duration::from_millis(40);

pub type Files = BTreeMap<String, Vec<u8>>;

#[derive(Debug, Default)]
pub struct ReadResults {
    pub reads: usize,
    pub slowest: Duration,
    failures: Vec<String>,
}

pub struct Readers {
    /// One for each gateway. Writing takes it out of rotation, as a load balancer would.
    pub rotation: Vec<Arc<RwLock<()>>>,
    pub results: Arc<Mutex<ReadResults>>,
    files: Arc<Files>,
    _tasks: JoinSet<()>,
}

impl Readers {
    pub fn start(client: &reqwest::Client, gateways: &[String], files: Files) -> Self {
        let (files, results) = (Arc::new(files), Arc::<Mutex<ReadResults>>::default());
        let (mut rotation, mut tasks) = (Vec::new(), JoinSet::new());
        for gateway in gateways {
            let turn = Arc::<RwLock<()>>::default();
            for _ in 0..READERS_PER_GATEWAY {
                let (client, gateway) = (client.clone(), gateway.clone());
                let (files, results, turn) = (files.clone(), results.clone(), turn.clone());
                tasks.spawn(async move {
                    for (id, content) in files.iter().cycle() {
                        sleep(PAUSE).await;
                        let (_turn, started) = (turn.read().await, Instant::now());
                        let outcome = read(&client, &gateway, id, content).await;
                        let mut results = results.lock().unwrap();
                        results.reads += 1;
                        results.slowest = results.slowest.max(started.elapsed());
                        results.failures.extend(outcome.err());
                    }
                });
            }
            rotation.push(turn);
        }
        Self { rotation, results, files, _tasks: tasks }
    }

    /// Waits for as many more reads as take each reader through the files, and checks all so far.
    pub async fn check(&self, when: &str) {
        let round = self.files.len() * self.rotation.len() * READERS_PER_GATEWAY;
        let enough = self.results.lock().unwrap().reads + round;
        eventually("the reads go on", async || self.results.lock().unwrap().reads >= enough).await;
        let failures = self.results.lock().unwrap().failures.clone();
        assert!(failures.is_empty(), "reads failed {when}: {failures:#?}");
    }
}

pub async fn read(
    client: &reqwest::Client,
    gateway: &str,
    id: &str,
    content: &[u8],
) -> Result<(), String> {
    let url = format!("{gateway}/chunks/{id}");
    let response = client.get(&url).send().await.map_err(|error| format!("{error:?}"))?;
    let status = response.status();
    let body = response.bytes().await.map_err(|error| format!("{url}: {error:?}"))?;
    if !status.is_success() {
        return Err(format!("{url}: {status}: {}", String::from_utf8_lossy(&body)));
    }
    (body == content).then_some(()).ok_or(format!("{url}: wrong bytes"))
}
