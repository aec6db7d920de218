//! Compiles the `.proto` files with `protox`, so that no `protoc` is needed.

use std::path::PathBuf;
use std::{env, error::Error, fs};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let descriptors = protox::compile(["rpc.proto", "lock.proto", "election.proto"], ["proto"])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("etcd.bin"), descriptors.encode_to_vec())?;
    Ok(tonic_prost_build::configure().bytes(".").compile_fds(descriptors)?)
}
