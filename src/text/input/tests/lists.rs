//! Manifests whose sizes are optional.

use super::*;

fn ids(text: &str, flags: &str) -> Result<Vec<String>, String> {
    Ok(chunks(text, flags, Sizes::Optional)?.into_iter().map(|chunk| chunk.id).collect())
}

#[test]
fn a_list_is_read_with_or_without_a_header() {
    for text in [
        "a/1\nb 2.txt\n",
        "\u{feff}# Tonight\r\na/1\r\n\r\n\"b 2.txt\"",
        "a/1,,\nb 2.txt,,\n,,\n",
        "id\na/1\nb 2.txt\n",
        "Tonight\n\nPath\na/1\nb 2.txt\n",
        "owner,key\nx,a/1\ny,b 2.txt\n",
        "{\"id\":\"a/1\"}\n{\"id\":\"b 2.txt\"}\n",
    ] {
        assert_eq!(ids(text, "").unwrap(), ["a/1", "b 2.txt"], "{text:?}");
    }
}

#[test]
fn sizes_are_kept_where_they_are_given() {
    let chunks = chunks("id,size\na,1 KiB\nb,\n", "", Sizes::Optional).unwrap();
    assert_eq!(chunks.iter().map(|chunk| chunk.size_bytes).collect::<Vec<_>>(), [Some(1024), None]);
}

#[test]
fn an_id_that_looks_like_a_header_loses_nothing() {
    for text in ["a\nkey\nb", "a\nb\n\nkey\nc", "my file\nyour file"] {
        assert!(ids(text, "").unwrap_err().contains("could be a header or an ID"), "{text:?}");
        let lines: Vec<_> = text.lines().filter(|line| !line.is_empty()).collect();
        assert_eq!(ids(text, "--columns id").unwrap(), lines);
    }
    assert_eq!(ids("Tonight\nkey\nb", "--id-column key").unwrap(), ["b"]);
}

#[test]
fn a_table_without_a_header_is_not_taken_for_a_list() {
    for text in ["a,100\nb,200", "100\ta\n200\tb", "a 100\nb 200"] {
        assert!(ids(text, "").unwrap_err().contains("--columns"), "{text:?}");
    }
}
