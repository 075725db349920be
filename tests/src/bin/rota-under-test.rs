//! The `rota` command again: Cargo builds for a package's tests only that package's binaries.

fn main() -> std::process::ExitCode {
    rota_engine::cli::main(std::env::args_os())
}
