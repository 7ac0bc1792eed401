import re
from functools import cache
from urllib.parse import unquote, urlsplit

import pytest

from rig.manual import PAGES, tokens
from rig.needs import REPOSITORY

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def inline(page):
    return [child for token in tokens(page) for child in token.children or ()]


def own_links(page):
    """Each link and picture that stays in the repository, as its file and its anchor."""
    targets = (each.attrs.get("href") or each.attrs.get("src") for each in inline(page))
    return [
        ((page.parent / unquote(url.path)).resolve() if url.path else page, url.fragment)
        for url in map(urlsplit, filter(None, targets))
        if not url.scheme
    ]


@cache
def anchors(page):
    """As GitHub makes them from the headings."""
    parsed = tokens(page)
    headings = (parsed[k + 1].content for k, t in enumerate(parsed) if t.type == "heading_open")
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_and_their_anchors_lead_somewhere(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in own_links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


@each_page
def test_the_repositorys_files_that_a_page_names_exist(page):
    code = " ".join(each.content for each in inline(page) if each.type == "code_inline")
    folders = "benchmarks|deploy|docs|examples|grafana|tests"
    named = re.findall(rf"(?<![\w/])(?:{folders})/[\w./-]*\w", code)
    assert [name for name in named if not (REPOSITORY / name).exists()] == []


def test_every_page_is_within_two_links_of_the_readme():
    near = {PAGES[0]}
    for _ in range(2):
        near |= {file for page in near & set(PAGES) for file, _ in own_links(page)}
    assert set(PAGES) - near == set()
