//! The `rota` command.

fn main() -> std::process::ExitCode {
    rota_engine::cli::main(std::env::args_os())
}
