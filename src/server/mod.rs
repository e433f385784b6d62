//! The scheduler's gRPC and HTTP services, and the task that drives the cluster.
