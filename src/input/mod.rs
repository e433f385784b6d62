//! Reads manifests and traces as people save them.
