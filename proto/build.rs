//! Compiles the `.proto` files with `protox`, so that no `protoc` is needed.

use std::path::PathBuf;
use std::{env, error::Error, fs};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=ordino");
    let public = ["ordino/v1/kv.proto", "ordino/v1/admin.proto"];
    for (name, files) in [("v1.bin", &public[..]), ("store.bin", &["ordino/store/v1/store.proto"])]
    {
        let descriptors = protox::compile(files, ["."])?;
        fs::write(PathBuf::from(env::var("OUT_DIR")?).join(name), descriptors.encode_to_vec())?;
        tonic_prost_build::configure().bytes(".").compile_fds(descriptors)?;
    }
    Ok(())
}
