//! Where chunks come from: a directory or an object store.
