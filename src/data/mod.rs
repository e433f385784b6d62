//! The bundled data path. It reaches the scheduler through `client`, as any user's program would.

pub mod content;
pub mod gateway;
pub mod reads;
pub mod worker;
