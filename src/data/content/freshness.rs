//! How recent a confirmation one read needs.

use std::time::Duration;

use tokio::time::Instant;

/// A reader that names a version may have it for this long after its last confirmation.
const NAMED_VERSION_AGE: Duration = Duration::from_mins(1);

/// A confirmation counts from when it was *sent*, since the source may have looked at once. So one
/// that was sent before a read arrived proves nothing of the time since.
#[derive(Clone, Copy, Debug)]
pub struct Freshness {
    arrived: Instant,
    /// `None` if no confirmation is needed.
    max_age: Option<Duration>,
}

impl Freshness {
    /// For a read that has just arrived.
    pub fn new(max_age: Option<Duration>) -> Self {
        Self { arrived: Instant::now(), max_age }
    }

    /// Only a confirmation that has yet to be sent will do.
    pub fn now() -> Self {
        Self::new(Some(Duration::ZERO))
    }

    pub fn needs_confirmation(self) -> bool {
        self.max_age.is_some()
    }

    /// Whether an object may be served whose latest confirmation was `sent` then, or never.
    pub fn accepts(self, sent: Option<Instant>) -> bool {
        self.max_age.is_none_or(|max_age| {
            sent.is_some_and(|sent| sent > self.arrived || self.age_of(sent) < max_age)
        })
    }

    /// How long before the read's arrival that was. Zero if it was afterwards.
    pub fn age_of(self, sent: Instant) -> Duration {
        self.arrived.saturating_duration_since(sent)
    }

    /// For a `GET` that names the very version that is known.
    #[must_use]
    pub fn for_named_version(self) -> Self {
        Self { max_age: self.max_age.map(|max_age| max_age.max(NAMED_VERSION_AGE)), ..self }
    }

    /// No laxer than `max_age`, if that is given.
    #[must_use]
    pub fn at_most(self, max_age: Option<Duration>) -> Self {
        Self { max_age: self.max_age.into_iter().chain(max_age).min(), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_confirmation_proves_nothing_for_a_reader_that_came_after_it_was_sent() {
        let (before, second) = (Instant::now(), Duration::from_secs(1));
        let always = Freshness::now();
        assert!(!always.accepts(Some(before)) && always.accepts(Some(before + second)));
        tokio::time::advance(59 * second).await;
        let named = Freshness::now().for_named_version();
        assert!(named.accepts(Some(before)) && !named.accepts(None));
        assert!(!named.at_most(Some(second)).accepts(Some(before)));
        assert!(Freshness::new(None).for_named_version().accepts(None));
    }
}
