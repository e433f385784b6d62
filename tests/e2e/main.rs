//! Tests of real processes over loopback.

#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

mod support;
