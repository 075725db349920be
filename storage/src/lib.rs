//! The write-ahead log of the Rota replicated log.
