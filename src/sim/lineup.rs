//! The strategies that can be compared, by name.

use std::fmt;

use super::{
    baseline::{
        Baseline, BoundedRing, Copies, Jump, Modulo, MultiProbe, Rendezvous, Ring, Scheme, Slots,
        Trie,
    },
    product::Product,
    routers::{Pace, Routers},
    setup::{Rule, Setup, count, name_of},
    strategy::Strategy,
};

/// Mean copies beyond the minimum.
const SMALL_RESERVES: [f64; 4] = [0.001, 0.004, 0.02, 0.1];

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Strategies")]
pub struct Lineup {
    /// Strategies to compare [default: all but proportional-ring]
    #[arg(long, value_name = "LIST", value_delimiter = ',', alias = "strategy")]
    strategies: Vec<Name>,
    /// Points on a ring for a worker of weight 1
    #[arg(long, value_name = "N", default_value_t = 160, value_parser = count(1, 10_000))]
    virtual_nodes: usize,
    /// Probes per chunk, for multi-probe
    #[arg(long, value_name = "N", default_value_t = 21, value_parser = count(1, 1000))]
    probes: usize,
    /// Slots in the central map, for slots
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = count(1, 16_384))]
    slots: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Name {
    /// The real scheduler and shuffle
    Chunkherd,
    /// Rendezvous hashing, with copies in proportion to all-time accesses
    Proportional,
    /// Rendezvous hashing, with a fixed number of copies
    Rendezvous,
    /// Consistent hashing
    Ring,
    /// Consistent hashing, with copies in proportion to all-time accesses
    ProportionalRing,
    /// Consistent hashing with bounded loads
    BoundedRing,
    /// Multi-probe consistent hashing
    MultiProbe,
    /// Jump consistent hashing
    Jump,
    /// The hash modulo the number of workers
    Modulo,
    /// A bit trie that splits a leaf on a join and merges on a leave
    Trie,
    /// A fixed number of slots in a central map, moved by load
    Slots,
    /// chunkherd's copies, with routers that only call Locate and report outcomes
    Locate,
    /// chunkherd's copies, with routers that pick one at random
    Uniform,
    /// chunkherd's copies, with routers that pick the one with the fewest of their open queries
    LeastOutstanding,
    /// chunkherd's copies, with routers that pick by recent latency and open queries
    PeakEwma,
    /// chunkherd's copies, with routers that see every queue
    Oracle,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&name_of(*self))
    }
}

impl Lineup {
    /// Each once, in a fixed order.
    fn names(&self) -> Vec<Name> {
        let is_wanted = |name: &Name| match self.strategies.as_slice() {
            [] => *name != Name::ProportionalRing,
            chosen => chosen.contains(name),
        };
        <Name as clap::ValueEnum>::value_variants().iter().copied().filter(is_wanted).collect()
    }

    /// Each strategy with each replication factor to try. One that spends all of its budget also gets
    /// smaller ones, since it may do as well with those.
    pub fn entrants(&self, setup: &Setup) -> Vec<(Name, Setup)> {
        let smaller = SMALL_RESERVES.map(|reserve| setup.min_replicas() as f64 + reserve);
        let entrants = self.names().into_iter().flat_map(|name| {
            let spends_all = matches!(name, Name::Proportional | Name::ProportionalRing);
            let smaller =
                smaller.into_iter().filter(move |&it| spends_all && it < setup.replication_factor);
            smaller
                .chain([setup.replication_factor])
                .map(move |factor| (name, setup.with_budget(factor)))
        });
        entrants.collect()
    }

    pub fn build(&self, name: Name, setup: &Setup, pace: Pace) -> Box<dyn Strategy> {
        let routers = |rule| Routers::new(setup, rule, pace);
        let product = |rule| Box::new(Product::new(setup, routers(rule)));
        let scheme: Box<dyn Scheme> = match name {
            Name::Chunkherd => return product(setup.shuffle),
            Name::Locate => return product(Rule::Locate),
            Name::Uniform => return product(Rule::Uniform),
            Name::LeastOutstanding => return product(Rule::LeastOutstanding),
            Name::PeakEwma => return product(Rule::PeakEwma),
            Name::Oracle => return product(Rule::Oracle),
            Name::Proportional | Name::Rendezvous => Box::new(Rendezvous::new(&[])),
            Name::Ring | Name::ProportionalRing => Box::new(Ring::new(self.virtual_nodes)),
            Name::BoundedRing => Box::new(BoundedRing::new(self.virtual_nodes, setup.imbalance)),
            Name::MultiProbe => Box::new(MultiProbe::new(self.probes)),
            Name::Jump => Box::new(Jump::default()),
            Name::Modulo => Box::new(Modulo::default()),
            Name::Trie => Box::new(Trie::default()),
            Name::Slots => {
                Box::new(Slots::new(self.slots, setup.replication_factor as usize, setup.imbalance))
            }
        };
        let copies = match name {
            Name::Proportional | Name::ProportionalRing => Copies::Proportional,
            _ => Copies::Fixed,
        };
        Box::new(Baseline::new(scheme, copies, setup, routers(setup.shuffle)))
    }
}
