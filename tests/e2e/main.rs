//! Tests of real processes over loopback.

mod support;
