"""Server-side includes."""

import threading

import pytest

from harness import replies

pytestmark = [pytest.mark.modules("http_ssi", "http_rewrite")]

ERROR = "[an error occurred while processing the directive]"


@pytest.fixture
def site(weir):
    def start(pages, directives=""):
        return weir(f"server {{ listen @port; root @dir; default_type text/html; ssi on; {directives} }}", files=pages)
    return start


@pytest.mark.any_engine
def test_values_stay_text(site):
    server = site({"a": """<!--# echo var="http_x" -->|<!--#echo var='http_x' encoding="url"-->|"""
                        """<!--# echo var="http_x" encoding="none" -->|<!--# echo var="http_x" -->|"""
                        """<!--# echo var="no" -->|<!--# echo var="no" default="-->" encoding="none" -->"""})
    value = """<!--#echo var="uri"-->'?"""
    entities = "&lt;!--#echo var=&quot;uri&quot;--&gt;&#39;?"
    assert server.get("/a", {"X": value}).text.split("|") == [
        entities, "%3C!--%23echo%20var=%22uri%22--%3E%27?", value, entities, "(none)", "-->"]


@pytest.mark.any_engine
def test_conditions_nest_and_capture(site):
    server = site({"a": r"""<!--# set var="both" value="${arg_a}\$$arg_b" --><!--#
        if expr="$arg_a = /^(x+)(?<rest>.*)/" --><!--# echo var="1" -->,<!--# echo var="rest" --><!--#
            if expr="$arg_b" -->+b<!--# else -->-b<!--# endif --><!--#
        elif expr="$both != y\$z" -->other<!--# else -->yz<!--# endif -->"""})
    assert [server.get(f"/a?{query}").text for query in ("a=xxy&b=1", "a=x", "a=y", "a=y&b=z")] == [
        "xx,y+b", "x,-b", "other", "yz"]


def test_a_page_reads_alike_in_pieces_of_one_byte(site, origin):
    page = b"""<<!-- x --><!<!--# config timefmt="at%%" --><!--#echo var="date_gmt"-->!<!--"""
    backend = origin(replies([bytes([byte]) for byte in page], headers={"Content-Type": "text/html"}, chunked=True))
    server = site({"a": page}, f"location /split {{ proxy_pass http://{backend}; }}")
    assert server.get("/a").text == server.get("/split").text == "<<!-- x --><!at%!<!--"


def test_includes_run_at_once_and_come_out_in_order(site, origin):
    second_arrived = threading.Event()

    def first_waits_for_second(request):
        if request.path == "/p/2":
            second_arrived.set()
        assert second_arrived.wait(20)
        request.reply(request.path[-1] * 200000)

    server = site({"d/a": 'a<!--# include virtual="/p/1" -->b<!--# include virtual="/p/2" -->c' + "." * 200000 +
                          '<!--# include file="inner" -->', "d/inner": '<!--# echo var="uri" -->'},
                  f"location /p/ {{ proxy_pass http://{origin(first_waits_for_second)}; }}")
    assert server.get("/d/a").text == f"a{'1' * 200000}b{'2' * 200000}c{'.' * 200000}/d/inner"


@pytest.mark.any_engine
def test_an_include_can_set_a_variable_or_give_way_to_a_stub(site):
    server = site({"word": "hello", "empty": "",
                   "a": '<!--# include virtual="/word" set="w" --><!--# block name="s" -->(<!--# echo var="args" -->)'
                        '<!--# endblock --><!--# echo var="w" --><!--# include virtual="/missing?1" stub="s" -->'
                        '<!--# include virtual="/empty?2" stub="s" --><!--# include virtual="/word?3" stub="s" -->'})
    assert server.get("/a").text == "hello(1)(2)hello"


@pytest.mark.any_engine
def test_a_bad_command_becomes_the_error_message(site):
    commands = ["nonsense", "echo", "echo var=bare", 'echo var="a" var="b"', 'echo var="a" colour="red"', "it's",
                f'echo var="{"x" * 300}"', f'echo var="{"x" * 9000}"', "else", "endif", "endblock", "include",
                'include virtual="/../secret"', 'include virtual="/a" stub="none"', 'set var="a" value="${open"']
    page = "|".join(f"<!--# {command} -->" for command in commands) + '|<!--# echo var="a'
    server = site({"a": page, "quiet": page, "own": '<!--# config errmsg="oops" --><!--# nonsense -->'},
                  "location /quiet { ssi_silent_errors on; }")
    assert server.get("/a").text.split("|") == [ERROR] * (len(commands) + 1)
    assert server.get("/quiet").text == "|" * len(commands)
    assert server.get("/own").text == "oops"
