//! What a worker or a router embeds.

mod connection;

pub use connection::{Connection, ConnectionBuilder, ConnectionError};
