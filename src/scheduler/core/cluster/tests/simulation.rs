//! Faults at random, with the guarantees checked after every step.
//!
//! Workers crash, lose their streams, stall, answer late, lose disks, evict spares, return with other
//! capacities, labels or wrong files, and leave. None, some or all of them keep spares, with or without
//! an on-demand dataset. Chunks come and go and are replaced, the source is overwritten, demand surges,
//! jobs reserve objects, operators drain and pause, and the scheduler restarts from its records and
//! from holdings that were saved at any earlier time.
//!
//! When the faults stop, the cluster must settle. An idle epoch and a restart must then download
//! nothing, and removing the catalog must leave no trace in memory, and only on-demand spares on a
//! disk. The one exception is a restart of a full fleet with reservations: it may pin another copy of a
//! reserved chunk, and so make room for a copy that was waiting.

use std::{env, time::Duration};

use rand::prelude::*;

use super::rig::{
    FAILING, FOREVER, Protocol, SLOW, Source, WELL, World, chunk, edition, for_seeds, secs,
    with_objects,
};
use crate::{
    api::{Chunk, Hello, content::Content},
    routing::Outcome,
    scheduler::core::{
        cluster::{Command, Config},
        policy::{Dataset, Policy},
    },
};

const FAULTS: usize = 50;
const MAX_WORKERS: usize = 8;
/// IDs come from a small set, so that they are removed, added again and found as orphans.
const IDS: usize = 24;
/// On-demand objects, where there are any.
const OBJECTS: usize = 5;

#[derive(Debug)]
enum Event {
    Join(Hello, Protocol),
    Upgrade(usize),
    Start(usize),
    Crash(usize),
    /// Its stream breaks, and it reconnects at once.
    Cut(usize),
    /// It connects again with another weight, zone, capacity or label, and may begin or cease to
    /// keep spares.
    Change(usize, Hello),
    LoseDisk(usize),
    LoseCopy(usize, String),
    /// It connects again with this on its disk.
    Plant(usize, Chunk),
    PlantSpare(usize, Chunk),
    Evict(usize, Vec<String>),
    Leave {
        worker: usize,
        permanent: bool,
    },
    Slow {
        worker: usize,
        latency: Duration,
        download_time: Duration,
    },
    Unfetchable(Vec<usize>, String),
    Heal(usize),
    /// Routers see this of the worker for so many seconds, while the others are well.
    Reported(usize, Outcome, u64),
    Operator(Command),
    /// The source gets other bytes, and the chunk is removed or the object purged.
    Rewrite(String),
    /// The source gets the bytes of this chunk, and an operator puts it in place of the old one.
    Replace(Chunk),
    /// The source gets other bytes, and nobody is told.
    Overwrite(String),
    Read(String, u64),
    Reserve {
        name: String,
        id: String,
        zone: String,
        duration: Duration,
    },
    EndEpoch,
    CompactLog,
    SaveHoldings,
    /// These workers connect to the new scheduler at once.
    Restart(Vec<usize>),
}

struct Simulation {
    world: World,
    rng: StdRng,
    /// Some workers have small disks.
    is_tight: bool,
    zones: u32,
    /// The chance that a worker keeps spares.
    keeper_share: f64,
    protocols: &'static [Protocol],
}

impl Simulation {
    fn new(mut rng: StdRng) -> Self {
        let min_replicas = rng.random_range(1..=3);
        let spare = *[0.0, 0.5, 1.5].choose(&mut rng).unwrap();
        let mut policy = Policy::new(min_replicas, f64::from(min_replicas) + spare);
        if rng.random() {
            policy.datasets.push(Dataset {
                prefix: "c1".into(),
                min_replicas: rng.random_range(1..=2),
                max_replicas: 3,
                on_demand: false,
                revalidation: Default::default(),
                write_once: Vec::new(),
                cost_is_size: false,
                served_by: String::new(),
                selector: [ssd()].into(),
            });
        }
        let mut source = Source::default();
        if rng.random_bool(0.4) {
            source
                .objects
                .extend((0..OBJECTS).map(|n| (format!("o{n}"), rng.random_range(0..200))));
        }
        let ids = (0..IDS).map(|number| format!("c{number}")).chain(source.objects.keys().cloned());
        source.editions = ids.map(|id| (id, 0)).collect();
        let config = Config {
            policy,
            drop_delay: secs(*[0, 5, 30].choose(&mut rng).unwrap()),
            fetch_window: *[2, 8, 256].choose(&mut rng).unwrap(),
            restart_grace: secs(100),
            outage_grace: secs(*[150, 3600].choose(&mut rng).unwrap()),
            orphan_grace: secs(200),
            fetch_timeout: secs(60),
            ..Config::default()
        };
        let mut world =
            World::new(if source.objects.is_empty() { config } else { with_objects(config) });
        (world.source, world.jobs_know_sizes) = (source, rng.random_bool(0.7));
        world.verbose = env::var_os("TRANSCRIPT").is_some();
        world.trace(format_args!("{:?}", world.cluster.owners.config));
        let keeper_share = *[0.0, 0.5, 0.5, 0.8, 1.0].choose(&mut rng).unwrap();
        let protocols = &[Protocol::Minimal, Protocol::Full][rng.random_range(0..2)..];
        Self {
            world,
            is_tight: rng.random(),
            zones: rng.random_range(1..=3),
            keeper_share,
            protocols,
            rng,
        }
    }

    fn run(mut self) {
        for _ in 0..self.rng.random_range(1..=5) {
            let join = self.join();
            self.apply(join);
        }
        let catalog = (0..IDS * 2 / 3).map(|number| self.chunk(format!("c{number}"))).collect();
        self.apply(Event::Operator(Command::AddChunks(catalog)));
        for _ in 0..FAULTS {
            if let Some(&millis) = [100, 1000, 8000, 40_000].get(self.rng.random_range(0..6)) {
                self.world.run_for(Duration::from_millis(self.rng.random_range(0..millis)));
            }
            let event = self.event();
            self.apply(event);
        }
        self.stop_faults();
        self.world.check_outcome();
        self.check_quiet();
        self.check_nothing_is_left();
    }

    fn event(&mut self) -> Event {
        let workers = self.world.machines.len();
        let (worker, id) = (self.rng.random_range(0..workers), self.id());
        let name = format!("w{worker}");
        let stopped = (0..workers).filter(|&worker| !self.world[worker].is_connected());
        let stopped = stopped.choose(&mut self.rng).unwrap_or(worker);
        let most = (0..workers).filter(|_| self.rng.random_bool(0.8)).collect();
        let object = self.world.source.objects.keys().choose(&mut self.rng).cloned();
        let any_id = object.clone().filter(|_| self.rng.random()).unwrap_or_else(|| id.clone());
        let job = format!("job{}", self.rng.random_range(0..2));
        if self.rng.random_bool(0.12) {
            return self.change_of_bytes(any_id);
        } else if self.rng.random_bool(0.08) {
            return if self.rng.random_bool(0.75) {
                Event::SaveHoldings
            } else {
                Event::Restart(most)
            };
        } else if self.rng.random_bool(0.04) {
            let outcome = *[FAILING, FAILING, SLOW].choose(&mut self.rng).unwrap();
            return Event::Reported(worker, outcome, *[10, 120].choose(&mut self.rng).unwrap());
        }
        match self.rng.random_range(0..if object.is_some() { 49 } else { 39 }) {
            0..2 if workers < MAX_WORKERS => self.join(),
            0..8 => Event::Start(stopped),
            8..11 if self.rng.random_ratio(1, 3) => Event::Cut(worker),
            8..11 => Event::Crash(worker),
            11 => Event::Change(worker, self.hello()),
            12 => Event::LoseDisk(worker),
            13 => Event::LoseCopy(worker, any_id),
            14 => Event::Plant(worker, self.stray(worker, id)),
            15..17 => Event::Leave { worker, permanent: self.rng.random() },
            17..19 => Event::Slow {
                worker,
                latency: secs(*[0, 1, 4].choose(&mut self.rng).unwrap()),
                download_time: *[secs(2), secs(20), secs(100), FOREVER]
                    .choose(&mut self.rng)
                    .unwrap(),
            },
            19 => Event::Unfetchable(most, any_id),
            20 if self.rng.random_bool(0.2) => Event::Upgrade(worker),
            20 => Event::Heal(worker),
            21..24 => Event::Operator(Command::AddChunks(vec![self.chunk(id)])),
            24..26 => Event::Operator(Command::RemoveChunks(vec![id, self.id()])),
            26 => Event::Operator(Command::Drain(name)),
            27 => Event::Operator(Command::Undrain(name)),
            28 => Event::Operator(Command::Forget(format!("w{stopped}"))),
            29 => {
                let commands = [Command::Pause, Command::Resume, Command::ReleaseOrphans];
                Event::Operator(commands.choose(&mut self.rng).unwrap().clone())
            }
            30..32 | 39..42 => Event::Read(any_id, self.rng.random_range(1..5000)),
            32..34 => Event::EndEpoch,
            34 => Event::CompactLog,
            35 => Event::Restart(most),
            36 => Event::PlantSpare(worker, self.stray(worker, id)),
            37 => {
                let spares = self.world[worker].spares.ids().into_iter();
                Event::Evict(worker, spares.filter(|_| self.rng.random()).collect())
            }
            38 => {
                // A whole new hello seldom takes a label from a worker that has copies to drop.
                let hello = self.world[worker].hello.clone();
                let labels = if hello.labels.is_empty() { [ssd()].into() } else { [].into() };
                Event::Change(worker, Hello { labels, ..hello })
            }
            42 => Event::Operator(Command::ReleaseReservation(job)),
            _ => Event::Reserve {
                name: job,
                id: any_id,
                zone: ["", "", "z0", "z1"].choose(&mut self.rng).unwrap().to_string(),
                duration: secs(*[20, 100_000].choose(&mut self.rng).unwrap()),
            },
        }
    }

    fn join(&mut self) -> Event {
        Event::Join(self.hello(), *self.protocols.choose(&mut self.rng).unwrap())
    }

    fn change_of_bytes(&mut self, id: String) -> Event {
        let is_listed = self.world.is_listed(&id);
        if !is_listed && !self.world.source.objects.contains_key(&id) {
            return Event::Operator(Command::AddChunks(vec![self.chunk(id)]));
        }
        match self.rng.random_range(0..3) {
            // Older workers can't be kept from fetching what the source has now.
            0 if self.protocols == [Protocol::Full] => Event::Overwrite(id),
            0 | 1 if is_listed => {
                Event::Replace(self.describe(&id, self.world.source.editions[&id] + 1))
            }
            _ => Event::Rewrite(id),
        }
    }

    fn apply(&mut self, event: Event) {
        let world = &mut self.world;
        world.trace(format_args!("{event:?}"));
        match event {
            Event::Join(hello, protocol) => {
                world.protocol = protocol;
                world.join(hello);
            }
            Event::Upgrade(worker) => {
                world[worker].protocol = Protocol::Full;
                world.start(worker);
            }
            Event::Rewrite(id) => {
                world.source.rewrite(&id);
                world.remove(vec![id]);
            }
            Event::Replace(chunk) => {
                world.source.rewrite(&chunk.id);
                let catalog = &world.cluster.owners.catalog;
                let old = catalog.content(catalog.find_listed(&chunk.id).unwrap());
                if old.agrees_with(&Content::of(&chunk).unwrap()) {
                    world.remove(vec![chunk.id.clone()]);
                }
                world.execute(Command::ReplaceChunks(vec![chunk])).unwrap();
            }
            Event::Overwrite(id) => world.source.overwrite(&id),
            Event::Start(worker) => world.start(worker),
            Event::Crash(worker) => world.crash(worker),
            Event::Cut(worker) if world[worker].is_connected() => {
                world.cut(worker);
                world.start(worker);
            }
            Event::Cut(_) => {}
            Event::Change(worker, hello) => {
                world[worker].hello = Hello { worker_id: format!("w{worker}"), ..hello };
                world.start(worker);
            }
            Event::LoseDisk(worker) => {
                world.crash(worker);
                world[worker].disk.clear();
                world[worker].spares.clear();
            }
            Event::LoseCopy(worker, id) => world.lose(worker, &id),
            Event::Plant(worker, chunk) => {
                world[worker].store(vec![chunk]);
                world.start(worker);
            }
            Event::PlantSpare(worker, chunk) => {
                world[worker].store_spare(chunk);
                world.start(worker);
            }
            Event::Evict(worker, ids) => ids.iter().for_each(|id| world[worker].spares.delete(id)),
            Event::Leave { worker, permanent } => world.leave(worker, permanent),
            Event::Slow { worker, latency, download_time } => {
                (world[worker].latency, world[worker].download_time) = (latency, download_time);
            }
            Event::Unfetchable(workers, id) => {
                for worker in workers {
                    world[worker].unfetchable.insert(id.clone());
                }
            }
            Event::Heal(worker) => {
                (world[worker].latency, world[worker].download_time) = (secs(0), secs(0));
                world[worker].unfetchable.clear();
            }
            Event::Reported(worker, outcome, seconds) => {
                for _ in 0..seconds / 10 {
                    (0..3)
                        .for_each(|_| world.report(|it| if it == worker { outcome } else { WELL }));
                    world.run_for(secs(10));
                }
            }
            // One that is refused changes nothing, which the checker sees.
            Event::Operator(command) => drop(world.execute(command)),
            Event::Read(id, times) => world.read(&id, times),
            Event::Reserve { name, id, zone, duration } => {
                drop(world.reserve(&name, &id, &zone, duration));
            }
            Event::EndEpoch => drop(world.end_epoch()),
            Event::SaveHoldings => world.save_holdings(),
            Event::CompactLog => world.compact_log(),
            Event::Restart(workers) => {
                world.restart();
                workers.into_iter().for_each(|worker| world.start(worker));
            }
        }
    }

    /// Some workers never come back, and the operator says so.
    fn stop_faults(&mut self) {
        self.apply(Event::Operator(Command::Resume));
        for id in self.world.source.overwritten.clone() {
            self.apply(Event::Rewrite(id.clone()));
            if !self.world.source.objects.contains_key(&id) {
                let again = self.chunk(id);
                self.apply(Event::Operator(Command::AddChunks(vec![again])));
            }
        }
        (0..self.world.machines.len()).for_each(|worker| self.apply(Event::Heal(worker)));
        self.world.run_for(secs(30));
        self.world.run_until(|world| {
            world.cluster.owners.fleet.workers().iter().all(|(_, w)| w.leave().is_none())
        });
        for worker in 0..self.world.machines.len() {
            match self.world[worker].is_connected() {
                true => {}
                false if self.rng.random() => self.apply(Event::Start(worker)),
                false => self.apply(Event::Operator(Command::Forget(format!("w{worker}")))),
            }
        }
        self.world.run_for(secs(10));
        self.apply(Event::Reported(0, WELL, 10));
        // Short reservations end, and so do back-offs and the memory of crashes.
        self.world.run_for(secs(400));
        // Failed fetches are forgotten by the epoch, half at a time.
        for _ in 0..u32::BITS {
            if self.world.warns_of("fails fetches that others complete") {
                self.apply(Event::EndEpoch);
                self.world.run_for(secs(10));
            }
        }
        self.world.settle();
    }

    /// Once the counts have caught up, neither epochs nor restarts download anything.
    fn check_quiet(&mut self) {
        self.apply(Event::Operator(Command::ReleaseOrphans));
        for _ in 0..3 {
            self.apply(Event::EndEpoch);
            self.world.settle();
        }
        self.world.take_traffic();
        self.apply(Event::EndEpoch);
        self.world.settle();
        assert_eq!(self.world.take_traffic(), (0, 0), "an idle epoch moves copies");
        let workers = 0..self.world.machines.len();
        let connected = workers.filter(|&worker| self.world[worker].is_connected()).collect();
        // Which copy a reservation pins isn't stored. If another is pinned after the restart, the
        // first may give way to one that had found no room.
        let may_make_room =
            self.world.warns_of("add capacity") && self.world.cluster.owners.reservations.len() > 0;
        if self.rng.random() {
            self.apply(Event::SaveHoldings);
        }
        self.apply(Event::Restart(connected));
        self.world.settle();
        let (fetches, _) = self.world.take_traffic();
        assert!(fetches == 0 || may_make_room, "a restart of the scheduler downloads");
        self.world.check_outcome();
    }

    fn check_nothing_is_left(&mut self) {
        self.world.run_for(secs(100_000));
        if !self.world.source.objects.is_empty() {
            // The hot set cools only while something else is read.
            self.world.add(vec![chunk(&format!("c{IDS}"), 0)]);
            for _ in 0..60 {
                self.world.read(&format!("c{IDS}"), 1);
                self.world.end_epoch();
            }
        }
        let all = (0..=IDS).map(|number| format!("c{number}")).collect();
        self.apply(Event::Operator(Command::RemoveChunks(all)));
        self.apply(Event::Operator(Command::ReleaseOrphans));
        self.world.settle();
        self.world.run_for(secs(600));
        let World { cluster, machines, source, .. } = &self.world;
        for machine in machines.iter().filter(|machine| machine.is_connected()) {
            let spares =
                machine.spares.ids().into_iter().filter(|id| !source.objects.contains_key(id));
            let left: Vec<_> = machine.disk.keys().cloned().chain(spares).collect();
            assert!(left.is_empty(), "{} is left with {left:?}", machine.hello.worker_id);
        }
        assert_eq!(
            (
                cluster.owners.catalog.table().len(),
                cluster.owners.delivery.backoffs().chunks().len()
            ),
            (0, 0)
        );
        assert_eq!(cluster.next_deadline(), None);
    }

    fn hello(&mut self) -> Hello {
        let rng = &mut self.rng;
        let is_small = self.is_tight && rng.random_bool(0.9);
        Hello {
            capacity_bytes: is_small.then(|| rng.random_range(0..1500)),
            copy_overhead_bytes: *[0, 0, 10, 60].choose(rng).unwrap(),
            weight: Some(*[1.0, 1.0, 0.5, 3.0].choose(rng).unwrap()),
            zone: format!("z{}", rng.random_range(0..self.zones)),
            keeps_spares: rng.random_bool(self.keeper_share),
            labels: rng.random_bool(0.7).then(ssd).into_iter().collect(),
            ..Hello::default()
        }
    }

    fn id(&mut self) -> String {
        format!("c{}", self.rng.random_range(0..IDS))
    }

    /// The chunk as an operator might give it now.
    fn chunk(&mut self, id: String) -> Chunk {
        self.describe(&id, self.world.source.editions[&id])
    }

    fn describe(&mut self, id: &str, number: u8) -> Chunk {
        let mut chunk = edition(id, self.size(), number);
        for field in [&mut chunk.sha256, &mut chunk.version] {
            if self.rng.random_bool(0.6) {
                field.clear();
            }
        }
        chunk
    }

    /// Something to turn up on a worker's disk. It has other bytes only where a digest tells so.
    fn stray(&mut self, worker: usize, id: String) -> Chunk {
        let (catalog, number) =
            (&self.world.cluster.owners.catalog, self.world.source.editions[&id]);
        let is_corrupt =
            catalog.find_listed(&id).is_some_and(|c| !catalog.chunk(c).sha256.is_empty())
                && self.world[worker].protocol != Protocol::Minimal
                && self.rng.random();
        edition(&id, self.size(), if is_corrupt { u8::MAX } else { number })
    }

    fn size(&mut self) -> u64 {
        *[0, 30, 100, 100, 100, 100, 300].choose(&mut self.rng).unwrap()
    }
}

/// The label that one dataset asks for.
fn ssd() -> (String, String) {
    ("disk".into(), "ssd".into())
}

#[test]
fn the_guarantees_hold_through_random_faults() {
    for_seeds(0..100, |rng| Simulation::new(rng).run());
}
