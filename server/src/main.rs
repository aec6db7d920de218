//! The `ordino` command.

fn main() -> std::process::ExitCode {
    ordino::main()
}
