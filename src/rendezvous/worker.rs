//! What the library needs to know of a worker.

/// Something to rank. Strings and bytes are workers of weight 1.
pub trait Worker {
    /// What tells it from the others. Together with the weight, it decides the worker's rank.
    fn id(&self) -> &[u8];

    /// A worker comes first for a share of all keys that is proportional to this.
    fn weight(&self) -> f64 {
        1.0
    }
}

impl<T: AsRef<[u8]>> Worker for T {
    fn id(&self) -> &[u8] {
        self.as_ref()
    }
}

/// An ID with a weight.
///
/// ```
/// use chunkherd::rendezvous::{self, Weighted};
///
/// let workers = [Weighted { id: "small", weight: 1.0 }, Weighted { id: "large", weight: 3.0 }];
/// let mut large = 0;
/// for key in 0..1000 {
///     large += usize::from(rendezvous::sort(key.to_string(), workers)?[0].id == "large");
/// }
/// assert!((700..800).contains(&large));
/// # Ok::<(), rendezvous::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weighted<T> {
    /// The worker's ID.
    pub id: T,
    /// A positive, finite number.
    pub weight: f64,
}

impl<T: AsRef<[u8]>> Worker for Weighted<T> {
    fn id(&self) -> &[u8] {
        self.id.as_ref()
    }

    fn weight(&self) -> f64 {
        self.weight
    }
}

impl<T: AsRef<[u8]>> Worker for &Weighted<T> {
    fn id(&self) -> &[u8] {
        self.id.as_ref()
    }

    fn weight(&self) -> f64 {
        self.weight
    }
}
