//! A thread-per-core replicated log in which every node takes writes.
