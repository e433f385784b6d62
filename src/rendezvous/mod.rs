//! Scores and ranks workers for a key.
