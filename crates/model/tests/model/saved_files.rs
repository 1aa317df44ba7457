//! Files give the same result however they were saved.

use crate::support::*;
use std::{io::ErrorKind, net::TcpListener};
use tracefan_model::workload::{Fate, Options};

const PLATFORM: &str = r#"<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "simgrid.dtd">
<!-- <zone> für <!ENTITY -->
<platform version="4.1">
  <zone id="z" routing="Full"><host id="é" speed="1Gf"><prop id="colour" value="red"/></host></zone>
</platform>
"#;

const WORKLOAD: &str = r#"// Größe
{"activities": [ /* one,
  only */ {"id": "tâche", "kind": "exec", // inside
  "host": "é", "flops": 2e9}
]}
"#;

fn assert_works(platform: &[u8], workload: &[u8]) {
    let outcome = try_files(platform, workload, &Options::default()).unwrap();
    assert_eq!(
        outcome.activities().collect::<Vec<_>>(),
        [("tâche", Fate::Finished(2.0))]
    );
}

#[test]
fn encodings_and_line_ends_do_not_matter() {
    let savers: [fn(&str) -> Vec<u8>; 7] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| {
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |text| {
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_be_bytes)
                .collect()
        },
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace('\n', "\r").into(),
        |text| format!("\n  {text}").into(),
    ];
    for save in savers {
        assert_works(&save(PLATFORM), WORKLOAD.as_bytes());
        assert_works(PLATFORM.as_bytes(), &save(WORKLOAD));
    }
}

#[test]
fn an_encoding_that_would_have_to_be_guessed_is_named() {
    let savers: [fn(&str) -> Vec<u8>; 2] = [
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.chars().map(|it| it as u8).collect(),
    ];
    for save in savers {
        for (platform, workload) in [
            (save(PLATFORM), WORKLOAD.into()),
            (PLATFORM.into(), save(WORKLOAD)),
        ] {
            let error = try_files(&platform, &workload, &Options::default()).unwrap_err();
            assert!(
                error.to_string().ends_with("save the file as UTF-8"),
                "{error}"
            );
        }
    }
}

#[test]
fn nothing_external_is_fetched() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    server.set_nonblocking(true).unwrap();
    let url = format!("http://{}/simgrid.dtd", server.local_addr().unwrap());
    assert_works(
        PLATFORM.replace("simgrid.dtd", &url).as_bytes(),
        WORKLOAD.as_bytes(),
    );
    let entity = PLATFORM.replace(
        "SYSTEM \"simgrid.dtd\"",
        &format!("[<!ENTITY e SYSTEM \"{url}\">]"),
    );
    let error = try_files(entity.as_bytes(), WORKLOAD.as_bytes(), &Options::default())
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("platform.xml:2: entity declarations"),
        "{error}"
    );
    assert_eq!(server.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}
