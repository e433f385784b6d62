use std::io::{self, Cursor, Read};

use super::{Manifest, Options, Sizes, assert_fails, gzip, manifest, utf16};

fn two_chunks() -> Result<Vec<(String, u64)>, String> {
    Ok(vec![("é".to_owned(), 1), ("007".to_owned(), 2048)])
}

fn size(text: &str, flags: &str) -> Result<u64, String> {
    manifest(format!("id,size\na,\"{text}\""), flags).map(|chunks| chunks[0].1)
}

#[test]
fn every_layout_gives_the_same_chunks() {
    for text in [
        "id,size\né,1\n007,2048",
        "Size (Bytes) ; KEY \r1;é\r\r2 KiB;007\r;;\r",
        "Chunk size report,,\n,,\nchunk,owner,size_bytes,\né,x,1,\n007,\"two\n\nlines\",2048,\n",
        "sep=;\nid;size\né;1\n007;2048\n",
        "# Exported: today\nRows,2\n\nid, size\n\"é\", \"1\"\n# it's \"late\n007, 2048\n",
        "| id | size |\n|---|---:|\n| é | 1 |\n| 007 | 2048 |\n",
        "size   path\n   1   é\n2048   007\n",
        ",id,note,size\n0,é,x,1\n\u{FEFF},id,note,size\n1,007,y,2048\n",
        "id,size_kib\né,1 B\n007,2\n",
        "{\"id\":\"é\",\"size\":1.0}\n \n{\"sizeBytes\":\"2048\",\"Key\":\"007\",\"x\":[{}]}",
        "My chunks\n[\n {\n  \"id\": \"\\u00e9\",\n  \"size\": 1\n },\n {\"id\":\"007\",\"size\":2048}\n]",
        "[{\"id\":\"é\",\"size\":1},{\"id\":\"007\",\"size\":2048}]",
    ] {
        assert_eq!(manifest(text, ""), two_chunks(), "{text}");
    }
}

#[test]
fn an_encoding_is_marked_or_named() {
    let text = "id,size\r\né,1\r\n007,2048\r\n";
    let marked = format!("\u{FEFF}{text}");
    for bytes in [utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes), marked.into()]
    {
        assert_eq!(manifest(&bytes, "--encoding latin1"), two_chunks());
        assert_eq!(manifest([gzip(&bytes[..9]), gzip(&bytes[9..])].concat(), ""), two_chunks());
    }
    let (legacy, unmarked) = (b"id,size\n\xE9,1\n007,2048\n", utf16(text, u16::to_le_bytes));
    for (bytes, line, encoding) in [(&legacy[..], 2, "latin1"), (&unmarked, 1, "utf-16le")] {
        let message = format!("file, line {line}: is not valid text; name the file's encoding");
        assert_fails(manifest(bytes, ""), &message);
        assert_eq!(manifest(bytes, &format!("--encoding {encoding}")), two_chunks());
    }
    assert_fails(manifest(legacy, "--encoding utf-8"), "file, line 2: is not valid text");
}

#[test]
fn sizes_are_exact() {
    for (text, bytes) in [
        ("200 MiB", 200 << 20),
        ("1.5GB", 1_500_000_000),
        ("1,5 gib", 3 << 29),
        ("3Ki", 3072),
        ("12 bytes", 12),
        ("12,345", 12_345),
        ("1.234.567", 1_234_567),
        ("1\u{A0}234", 1234),
        ("1,234.0", 1234),
        ("1.2345E+04", 12_345),
        ("0", 0),
        ("1125899906842623", (1 << 50) - 1),
    ] {
        assert_eq!(size(text, ""), Ok(bytes), "{text}");
    }
}

#[test]
fn a_bad_size_is_named_with_its_cause() {
    for (text, cause) in [
        ("-1", "is negative"),
        ("1.5", "is not a whole number"),
        ("NaN", "is not a number"),
        ("about 12", "is not a number"),
        ("1,23,4", "is not a number"),
        ("12 parsecs", "has an unknown unit"),
        ("18446744073709551616", "is too large"),
        ("1.5 PiB", "is too large"),
        ("1e99", "is too large"),
    ] {
        assert_fails(size(text, ""), &format!("file, line 2: the size {text:?} {cause}"));
    }
}

#[test]
fn an_option_settles_each_ambiguity() {
    for (text, error, flags, bytes) in [
        (
            "id,size\na,1.000",
            "line 2: the size \"1.000\" is ambiguous",
            "--decimal-mark comma",
            1000,
        ),
        (
            "id;size\na;1,500 kB",
            "line 2: the size \"1,500 kB\" is ambiguous",
            "--decimal-mark comma",
            1500,
        ),
        ("id,size\na,2K", "line 2: the size \"2K\" is ambiguous", "--kilo 1024", 2048),
        ("id,key,size\n1,a,5", "line 1: the chunk ID is ambiguous", "--id-column Key", 5),
        ("id,stored_kb\na,5", "line 1: lacks a size column", "--size-column stored_kb", 5000),
        ("a\t5", "line 1: \"a\\t5\" is no header", "--columns id,size", 5),
    ] {
        assert_fails(manifest(text, ""), &format!("file, {error}"));
        assert_eq!(manifest(text, flags), Ok(vec![("a".to_owned(), bytes)]));
    }
}

#[test]
fn damage_is_never_read_as_data() {
    for (text, error) in [
        (" \n", "file: is empty"),
        ("PK\x03\x04", "file: is a workbook"),
        ("id,size\na,1,234", "file, line 2: has 3 cells"),
        ("id,size\n\"a,1\nb,2", "file, line 2: a quote opens"),
        ("id,size\n\"a\"b,1", "file, line 2: text follows a closing quote"),
        ("id,size\n\n\na", "file, line 4: the size is missing"),
        ("id,size\n,MB\na,1", "file, line 2: the chunk ID is missing"),
        ("id,size\na\x07,1", "file, line 2: the chunk ID \"a\\u{7}\" has a control"),
        ("id,size\na,1\nb,2\nTotal,3", "file, line 4: \"Total\" looks like a row of totals"),
        ("a,1\nid,size\nz,2", "file, line 1: looks like data"),
        ("id,size,sha256\na,1,abc", "file, line 2: the SHA-256 digest \"abc\" is not 64"),
        ("{\"id\":\"a\",\"size\":1,\"size\":2}", "file, line 1: the size is ambiguous"),
        ("{\"id\":[],\"size\":1}", "file, line 1: the chunk ID \"[]\" is neither"),
        (
            "{\"id\":\"a\",\"size\":1\n{\"id\":\"b\",\"size\":1}",
            "file, line 1: is not a JSON object",
        ),
        ("[\n{\"id\":\"a\",\"size\":1},", "file, line 1: is not a JSON object: the array never"),
    ] {
        assert_fails(manifest(text, ""), error);
    }
    let whole = gzip(format!("id,size\n{}", "a,1\n".repeat(1000)).as_bytes());
    assert!(manifest(&whole[..whole.len() - 4], "").unwrap_err().contains("can't be read"));
}

#[test]
fn reading_goes_on_after_a_bad_row() {
    let digest = "AB".repeat(32);
    let text = format!("id,size,SHA-256\r\na,x\r\n\r\n#b,2,{digest}\r\nc\r\ntotal,9\r\n");
    let rows: Vec<_> =
        Manifest::new("file", Cursor::new(text), &Options::default(), Sizes::Required)
            .unwrap()
            .map(|entry| entry.ok().map(|entry| (entry.line, entry.chunk.sha256)))
            .collect();
    assert_eq!(rows, [None, Some((4, digest.to_lowercase())), None, Some((6, String::new()))]);
}

#[test]
fn an_endless_line_is_refused() {
    let endless = Cursor::new("id,size\n").chain(io::repeat(b'x'));
    let error = Manifest::new("file", endless, &Options::default(), Sizes::Required).err().unwrap();
    assert!(error.to_string().starts_with("file, line 2: is longer than 1 MiB"));
}

#[test]
fn a_strong_etag_is_the_version_and_a_column_called_version_is_not() {
    let version = |column: &str, cell: &str| {
        let text = Cursor::new(format!("id,size,{column}\na,1,{cell}\n"));
        let manifest = Manifest::new("file", text, &Options::default(), Sizes::Required);
        manifest.unwrap().next().unwrap().ok().map(|entry| entry.chunk.version)
    };
    assert_eq!(version("ETag", "007").unwrap(), "007");
    assert_eq!(version("e_tag", r#""""e-2""""#).unwrap(), "e-2");
    for none in ["", "NULL", r#""W/""weak""""#] {
        assert_eq!(version("etag", none).unwrap(), "", "{none}");
    }
    assert_eq!(version("version", "1.2").unwrap(), "");
    assert_eq!(version("etag", &"x".repeat(257)), None);
}
