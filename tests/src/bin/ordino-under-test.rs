//! The `ordino` command again. Cargo gives tests an up-to-date binary only of their own package.

fn main() -> std::process::ExitCode {
    ordino::main()
}
