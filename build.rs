//! Generates the gRPC code and the reflection descriptors from `proto/`, without `protoc`.

use std::{
    env,
    error::Error,
    fs,
    path::{Path, PathBuf},
};

use tonic_prost_build::{Config, FileDescriptorSet};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut files = fs::read_dir("proto/chunkherd/v1")?
        .map(|entry| entry.map(|entry| entry.path()))
        .collect::<Result<Vec<_>, _>>()?;
    files.sort();

    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_source_info(true).include_imports(true).open_files(files)?;

    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out_dir.join("descriptors.bin"), compiler.encode_file_descriptor_set())?;
    generate_contract(compiler.file_descriptor_set(), &out_dir)?;
    generate_router_server(compiler.file_descriptor_set(), &out_dir.join("server"))
}

/// Messages, clients and servers.
fn generate_contract(descriptors: FileDescriptorSet, out_dir: &Path) -> Result<(), Box<dyn Error>> {
    // Types are open and methods have defaults, so a new field, value or RPC breaks nobody's program.
    let mut messages = Config::new();
    messages.message_attribute(".", "#[non_exhaustive]");
    messages.enable_type_names().enum_attribute(".", "#[non_exhaustive]");
    messages.enum_attribute("SubscribeResponse.kind", "#[expect(clippy::large_enum_variant)]");
    tonic_prost_build::configure()
        .generate_default_stubs(true)
        .build_transport(false)
        .btree_map(".chunkherd.v1.Hello.labels")
        .out_dir(out_dir)
        .compile_fds_with_config(descriptors, messages)?;
    Ok(())
}

/// The scheduler's own side of `RouterService`, which sends batches and routes as bytes that are
/// encoded already.
fn generate_router_server(
    mut descriptors: FileDescriptorSet,
    out_dir: &Path,
) -> Result<(), Box<dyn Error>> {
    const ENCODED: &str = "crate::scheduler::server::encoded::Encoded";
    for file in &mut descriptors.file {
        file.service.retain(|service| service.name() == "RouterService");
    }
    fs::create_dir_all(out_dir)?;
    tonic_prost_build::configure()
        .build_client(false)
        .build_transport(false)
        .out_dir(out_dir)
        .extern_path(".chunkherd.v1", "crate::api")
        .extern_path(".chunkherd.v1.BatchLocateResponse", ENCODED)
        .extern_path(".chunkherd.v1.WatchRoutesResponse", ENCODED)
        .compile_fds(descriptors)?;
    Ok(())
}
