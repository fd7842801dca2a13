use std::process::ExitCode;

// pingora allocates dozens of small blocks per request, which this serves faster than glibc.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    trustgate::run()
}
