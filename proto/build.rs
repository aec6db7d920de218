//! Compiles the `.proto` files with `protox`, so that no `protoc` is needed.

use std::path::PathBuf;
use std::{env, error::Error, fs};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=ordino");
    let descriptors = protox::compile(["ordino/v1/kv.proto", "ordino/v1/admin.proto"], ["."])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("v1.bin"), descriptors.encode_to_vec())?;
    for descriptors in [descriptors, protox::compile(["ordino/store/v1/store.proto"], ["."])?] {
        tonic_prost_build::configure().bytes(".").compile_fds(descriptors)?;
    }
    Ok(())
}
