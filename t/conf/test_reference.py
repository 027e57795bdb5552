"""weir --help NAME, and the reference page."""

import re

import pytest

from harness import WEIR, run


def test_help_describes_a_directive():
    output = run([WEIR, "--help", "proxy_read_timeout"]).output
    assert "proxy_read_timeout time;" in output and "Default: 60s" in output
    assert "Context: http, server, location" in output


@pytest.mark.parametrize("name, words", [
    ("$remote_addr", "$remote_addr\n"),
    ("remote_addr", "$remote_addr\n"),
    ("$http_user_id", "$http_NAME\n"),
    ("include", "Context: any"),
    ("types_hash_max_size", "no effect"),
    ("variables_hash_max_size", "no effect"),
    ("variables_hash_bucket_size", "no effect"),
])
def test_help_knows(name, words):
    assert words in run([WEIR, "--help", name]).output


@pytest.mark.parametrize("name, words", [
    ("proxy_pas", 'did you mean "proxy_pass"?'),
    ("$remote_adr", 'did you mean "$remote_addr"?'),
    ("xslt_stylesheet", "out of scope"),
])
def test_help_refuses(name, words):
    result = run([WEIR, "--help", name], check=False)
    assert not result.ok and words in result.output


def test_the_reference_describes_every_row_and_shared_rows_once():
    page = run([WEIR, "--reference"]).stdout
    rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in page.splitlines() if line.startswith("| `")]
    assert [row for row in rows if len(row) != (3 if row[0].startswith(" `$") else 4) or not row[-1].strip()] == []
    assert page.count("`*_read_timeout time;`") == 1 and "`types_hash_max_size`" in page
