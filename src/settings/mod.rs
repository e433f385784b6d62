//! The scheduler's settings.
