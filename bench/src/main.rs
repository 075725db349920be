//! The `rota-bench` command.

fn main() {}
