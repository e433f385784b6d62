//! What a worker or a router embeds.
