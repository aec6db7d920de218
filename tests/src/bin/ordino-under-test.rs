//! A second build of the `ordino` command. Cargo gives tests an up-to-date binary only if the
//! binary belongs to their own package.

#[global_allocator]
static ALLOCATOR: ordino::Allocator = ordino::Allocator;

fn main() -> std::process::ExitCode {
    ordino::main()
}
