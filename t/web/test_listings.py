"""autoindex and random_index."""
import os
from xml.etree import ElementTree

import pytest

pytestmark = [pytest.mark.any_engine]

ODD = "<b>\"it's\" & 100%?.txt"
FILES = {"html/z/": "", "html/a": "x" * 20000, "html/.hidden": "", f"html/{ODD}": "odd", "html/" + "é" * 60: ""}


@pytest.mark.modules("http_autoindex")
def test_a_listing_keeps_names_as_text_in_every_format(weir):
    formats = "".join(f"location /{name}/ {{ alias html/; autoindex_format {name}; }}"
                      for name in ("xml", "json", "jsonp"))
    server = weir(f"""server {{ listen @port; autoindex on; {formats}
        location /round/ {{ alias html/; autoindex_exact_size off; }} }}""", files=FILES)
    os.symlink("nowhere", f"{server.dir}/html/broken")
    names = ["z", ODD, "a", "broken", "é" * 60]

    page = server.get("/").text
    assert "<b>" not in page and ".hidden" not in page and "é" * 47 + "..&gt;</a>" in page and " 20000\r\n" in page
    link = "%3Cb%3E%22it%27s%22%20%26%20100%25%3F.txt"
    assert f'href="{link}"' in page and server.get(f"/{link}").text == "odd"
    assert "  20K\r\n" in server.get("/round/").text

    assert [entry.text for entry in ElementTree.fromstring(server.get("/xml/").body)] == names
    entries = server.get("/json/").json()
    assert [entry["name"] for entry in entries] == names
    assert [(entry["type"], entry.get("size")) for entry in entries[:4]] == [
        ("directory", None), ("file", 3), ("file", 20000), ("other", None)]
    assert server.get("/jsonp/z/?callback=a.b").text.endswith("a.b([\r\n]);")
    assert server.get("/jsonp/?callback=alert(1)").status == 400
    assert [server.get("/none/").status, server.post("/", b"").status] == [404, 403]


@pytest.mark.modules("http_random_index")
def test_random_index_reaches_every_visible_file(weir):
    server = weir("server { listen @port; location / { random_index on; } }",
                  files={"html/a": "a", "html/b": "b", "html/.c": "c", "html/d/": ""})
    connection = server.connect()
    assert {connection.get("/").text for _ in range(50)} == {"a", "b"}
    assert [server.get(path).status for path in ("/d/", "/none/")] == [403, 404]
