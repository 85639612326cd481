#![no_main]

use std::io;
use std::path::Path;

/// Has the file `s.proto` or `s.pb`, and nothing that it imports.
struct OneFile(Vec<u8>);

impl policy_lang::Files for OneFile {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let is_known = path.file_stem().is_some_and(|stem| stem == "s");
        if is_known { Ok(self.0.clone()) } else { Err(io::ErrorKind::NotFound.into()) }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    drop(policy_lang::load_schema(&OneFile(input.to_vec()), Path::new("s.pb")));
    for start in ["", "edition = \"2023\"; import \"gone.proto\";"] {
        drop(policy_lang::load_schema(&OneFile([start.as_bytes(), input].concat()), Path::new("s.proto")));
    }
});
