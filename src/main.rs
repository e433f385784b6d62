//! The `chunkherd` command.

/// The C library's allocator takes an eighth of a small read's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    chunkherd::main()
}
