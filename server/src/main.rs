//! The `ordino` command.

#[global_allocator]
static ALLOCATOR: ordino::Allocator = ordino::Allocator;

fn main() -> std::process::ExitCode {
    ordino::main()
}
