//! The route table, access counters, the shuffle and the fallback order.
