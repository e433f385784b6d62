//! Popularity, copy counts and placement.
