from hypothesis import given
from hypothesis import strategies as st

from authz.loader.document import parse_document
from authz.rls.writing.yaml_text import WIDTH, block

PIECES = st.sampled_from([*" '\"\\#:,[]{}-\n\t\u2028é🙂&*!", "null", "word ", "a" * 70, "x = $1 "])
TEXTS = st.lists(PIECES, min_size=1, max_size=60).map("".join)


@given(TEXTS)
def test_any_text_comes_back_whole_in_short_lines(text):
    document = {"a": {"where": text, "params": [text, "b"], "fact": {"input": text}}}
    written = block(document, is_policy=False)
    assert parse_document("", written, lambda _, __, node: node.value).data == document
    assert max(map(len, written.splitlines())) <= WIDTH
