//! Membership, holdings and deltas, as a state machine.
