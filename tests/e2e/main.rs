//! Tests of real processes over loopback.

#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

#[macro_use]
#[path = "support/message.rs"]
mod message;

#[cfg(feature = "etcd")]
mod availability;
mod backup;
mod cache;
mod catalog;
mod changed_source;
mod containers;
mod data_path;
mod data_ports;
mod delegation;
mod durability;
mod examples;
mod freshness;
mod health;
mod layers;
mod messages;
mod one_command;
mod operators;
mod proxies;
mod reserve;
mod s3;
mod serve;
mod sidecar;
mod simulate;
mod stored_format;
mod support;
