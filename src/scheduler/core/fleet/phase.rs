//! How far the fleet is back, after a start of the scheduler or an outage.
//!
//! ```text
//! start -> WarmingUp ---> Recovering --first plan--> Incomplete --all seen or gone--> Whole
//!                                                        ^                              |
//!          Regrouping <--inventories pour in-- Outage ---+ <------too many are away-----+
//! ```

/// The fleet is in the first phase that applies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// The scheduler has just started, and moves nothing until the registered workers are back.
    WarmingUp,
    /// Workers are returning from an outage. A plan now would overload the first to return.
    Regrouping,
    /// The first plan since the warm-up is due.
    Recovering,
    /// So many workers are away that their grace is extended to `outage_grace`.
    Outage,
    /// Some worker is known only from the stored registry, and may hold anything.
    Incomplete,
    #[default]
    Whole,
}

impl Phase {
    pub fn allows_plans(self) -> bool {
        self > Self::Regrouping
    }
}
